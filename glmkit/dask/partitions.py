"""One pass over a Dask frame: a task for each partition, then a tree of merges.

Dask is imported where it is used, so that a saved fit can be loaded without it.
"""

from __future__ import annotations

import functools
import pickle
import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmkit import progress
from glmkit.dask.sampling import FirstDraw
from glmkit.design.scratch import reusing_memory
from glmkit.design.threads import single_blas_thread
from glmkit.errors import DataError, GlmkitError, shorten
from glmkit.formula.evaluation.caller_names import pickled

_FAN_IN = 4
_MOST_WATCHED = 16  # A cluster keeps the summaries whose tasks are watched for progress.
_POLL_SECONDS = 0.25

Work = Callable[[pd.DataFrame, Any], Any]
Merge = Callable[[Any, Any], Any]


class Source:
    """A Dask frame that never stops a fit from being pickled or loaded."""

    def __init__(self, frame: Any, saved: bytes = b"") -> None:
        self._frame, self._saved = frame, saved

    @property
    def frame(self) -> Any:
        if self._frame is None:
            try:
                self._frame = pickle.loads(self._saved)
            except Exception:  # Loading runs the code of whatever the frame was built with.
                raise DataError(
                    "The Dask frame could not be saved or loaded with the fit, so its rows are "
                    "out of reach. Use fit.update(data=...) to fit them again."
                ) from None
        return self._frame

    def __reduce__(self) -> tuple[Any, ...]:
        return Source, (None, self._saved if self._frame is None else pickled(self._frame) or b"")


class Partitions:
    """Some columns of a Dask frame, which are read afresh by each pass."""

    def __init__(self, source: Source, labels: Sequence[Hashable]) -> None:
        self.source, self.labels = source, list(dict.fromkeys(labels))

    def __reduce__(self) -> tuple[Any, ...]:
        return Partitions, (self.source, self.labels)

    def __len__(self) -> int:
        return len(self._reads[1])

    @cached_property
    def frame(self) -> Any:
        # In the frame's own order, as any other would copy each partition.
        frame, wanted = self.source.frame, set(self.labels)
        return frame[[label for label in frame.columns.unique() if label in wanted]]

    @property
    def first_draw(self) -> FirstDraw:
        return FirstDraw(len(self), max(len(self.labels), 1))

    @property
    def client(self) -> Any:
        """The `distributed.Client` that passes run on, or None for a local scheduler."""
        owner = getattr(self._scheduler(), "__self__", None)
        return owner if hasattr(owner, "submit") else None

    def reduce(
        self,
        work: Work,
        merge: Merge,
        details: Mapping[int, Any] | None = None,
        finish: Callable[[Any], Any] | None = None,
        hold: bool = False,
    ) -> Any:
        """Merge what `work` makes of each partition, in their order.

        Args:
            work: Takes a partition and its detail. It may return None to be left out.
            merge: Combines an earlier result with a later one.
            details: By number, the partitions to read and what to tell `work` about each. By
                default all of them, each with its number.
            finish: Applied to the merged result before it leaves the workers.
            hold: On a cluster, leave the result there and return its future.
        """
        if details is None:
            details = {number: number for number in range(len(self))}
        graph, levels = self._graph(_Job(work, merge, finish), details)
        try:
            if (client := self.client) is not None:
                future = _on_cluster(client, graph, levels)
                return future if hold else future.result()
            return _locally(self._scheduler(), graph, levels)
        except ValueError as error:
            if "Mismatched dtypes" not in str(error):
                raise
            detail = shorten(" ".join(str(error).replace("-", "").replace("+", "").split()), 400)
            raise DataError(
                "A later part of the file doesn't suit the column types that Dask guessed from "
                f"its start. Give dd.read_csv the types with dtype=. Dask says: {detail}"
            ) from None

    def apply(self, work: Callable[[Any], Any], held: Any) -> Any:
        """What `work` makes of a result that `reduce` has held. On a cluster, that is held too."""
        client = self.client
        return work(held) if client is None else client.submit(work, held, pure=False)

    def fetch(self, work: Callable[[Any], Any], held: Any) -> Any:
        """As `apply`, but brought to the client."""
        result = self.apply(work, held)
        return result if self.client is None else result.result()

    def _scheduler(self) -> Any:
        from dask.base import get_scheduler

        return get_scheduler(collections=[self.frame])

    @cached_property
    def _reads(self) -> tuple[dict[Any, Any], list[Any]]:
        """The tasks that make the partitions, and their keys. Planned once, as that is slow."""
        planned = self.frame.optimize()
        return dict(planned.__dask_graph__()), list(planned.__dask_keys__())

    def _graph(self, job: _Job, details: Mapping[int, Any]) -> tuple[dict[Any, Any], list[Any]]:
        """A pass's tasks, and the keys at each level of its tree, from the leaves to the root."""
        from dask.optimization import cull

        reads, keys = self._reads
        graph, token = dict(reads), uuid.uuid4().hex
        # A task of its own, so that the job travels to each worker once.
        shared = f"glmkit_job-{token}"
        graph[shared] = (job.itself,)
        level: list[Any] = []
        for number, detail in details.items():
            # Reading inside the task means that a partition never waits in memory or moves.
            read = reads[keys[number]]
            partition = read if hasattr(read, "func") else keys[number]
            level.append((f"glmkit_summarise-{token}", number))
            graph[level[-1]] = (functools.partial(_Job.run, detail=detail), shared, partition)
        levels = [level]
        while len(level) > 1:
            groups = [level[at : at + _FAN_IN] for at in range(0, len(level), _FAN_IN)]
            level = [(f"glmkit_merge-{token}", len(levels), at) for at in range(len(groups))]
            for key, group in zip(level, groups, strict=True):
                graph[key] = (_Job.combine, shared, *group)
            levels.append(level)
        root = f"glmkit_result-{token}"
        graph[root] = (_Job.close, shared, level[0])
        graph[f"{root}-error"] = (_error_in, root)
        levels.append([root, f"{root}-error"])
        return cull(graph, levels[-1])[0], levels


@dataclass(frozen=True)
class _Job:
    """The steps of a pass. Errors travel as results, so the earliest partition's is raised."""

    work: Work
    merge: Merge
    finish: Callable[[Any], Any] | None

    def itself(self) -> _Job:
        return self

    def run(self, partition: pd.DataFrame, detail: Any) -> Any:
        return _guarded(self.work, partition, detail)

    def combine(self, *results: Any) -> Any:
        present = [result for result in results if result is not None]
        if not present or (error := next(filter(_error_in, present), None)):
            return error if present else None
        return _guarded(functools.reduce, self.merge, present)

    def close(self, result: Any) -> Any:
        if self.finish is None or result is None or _error_in(result):
            return result
        return _guarded(self.finish, result)


def _error_in(result: Any) -> GlmkitError | None:
    return result if isinstance(result, GlmkitError) else None


def _guarded(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        # Dask already runs a task on every core.
        with single_blas_thread(), reusing_memory(), np.errstate(all="ignore"):
            return function(*arguments)
    except GlmkitError as error:
        return error.with_traceback(None)


def _locally(get: Any, graph: dict[Any, Any], levels: list[Any]) -> Any:
    waiting = set(levels[0])

    def after_task(key: Any, *_: Any) -> None:
        waiting.discard(key)
        progress.advance(1 - len(waiting) / len(levels[0]))

    from dask.callbacks import Callback

    # Given a list, Dask leaves out the user's own callbacks, such as its progress bar.
    callbacks = [*Callback.active, (None, None, None, after_task, None)]
    result, error = get(graph, levels[-1], callbacks=callbacks)
    if error is not None:
        raise error
    return result


def _on_cluster(client: Any, graph: dict[Any, Any], levels: list[Any]) -> Any:
    from distributed import wait

    watched = next(level for level in levels if len(level) <= _MOST_WATCHED)
    result, outcome, *parts = client.get(graph, [*levels[-1], *watched], sync=False)
    try:
        while not outcome.done():
            try:
                wait([outcome], timeout=_POLL_SECONDS)
            except TimeoutError:
                progress.advance(sum([part.done() for part in parts]) / len(parts))
        if (error := outcome.result()) is not None:
            raise error
    except BaseException:
        result.release()  # Else a kept traceback keeps the pass running after Ctrl-C.
        raise
    finally:
        for future in (outcome, *parts):
            future.release()
    return result


@dataclass(frozen=True)
class _Mapped:
    work: Callable[[pd.DataFrame], Any]
    token: str

    def __call__(self, partition: pd.DataFrame) -> Any:
        with single_blas_thread():
            return self.work(partition)

    def __dask_tokenize__(self) -> str:
        return self.token


def lazily(frame: Any, work: Callable[[pd.DataFrame], Any], empty: Any) -> Any:
    """A lazy collection of what `work` makes of each partition, which must look like `empty`."""
    mapped = _Mapped(work, uuid.uuid4().hex)
    return frame.map_partitions(mapped, meta=empty, enforce_metadata=False)


def no_rows_of(frame: Any) -> pd.DataFrame:
    """A Dask frame's columns and index, without rows."""
    return frame._meta
