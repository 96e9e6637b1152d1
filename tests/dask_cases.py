"""Data for the Dask tests, and the comparison of a Dask fit with the same fit in memory."""

import contextlib
import itertools
import logging
import multiprocessing.forkserver
import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import glmkit as gk

LIMIT = 2.5  # For the formulas that `outcome` fits.


@contextlib.contextmanager
def local_cluster(workers, **options):
    """The client of worker processes that listen on 127.0.0.1 alone, with no dashboard."""
    with LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        # With the dashboard off, Dask still serves health checks, by default on port 8787.
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.CRITICAL,
        **options,
    ) as cluster:

        async def stop_serving():
            cluster.scheduler.services.pop("dashboard").stop()

        cluster.sync(stop_serving)
        with Client(cluster) as client:
            yield client


def quick_processes():
    """A way to start workers that imports the libraries once, as that is most of their cost."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["glmkit", "dask.dataframe", "distributed", "pyarrow.dataset"])
    multiprocessing.forkserver.ensure_running()
    return context


def table(size=600, seed=0):
    """Sorted by g from its last level to its first, so that early partitions lack the baseline."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=size), rng.uniform(1, 5, size)
    g = np.sort(rng.choice(list("abcd"), size))[::-1]
    eta = 0.5 * x - 0.2 * z + 0.4 * (g == "b")
    frame = pd.DataFrame(
        {
            "y": eta + rng.normal(size=size),
            "hit": rng.random(size) < 1 / (1 + np.exp(-eta)),
            "count": rng.negative_binomial(3, 3 / (3 + np.exp(eta + 1))),
            "x": x,
            "z": z,
            "g": g,
            "size": pd.Categorical(
                rng.choice(["low", "mid", "high"], size), ["none", "low", "mid", "high"], True
            ),
            "year": 2012 - np.arange(size) * 4 // size,
            "stamp": 1.7e9 + rng.uniform(0, 100, size),
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 99, size), "D"),
            "w": rng.choice([0, 0.5, 1, 2], size),
            "f": rng.integers(0, 4, size),
            "firm": rng.choice([f"firm {i}" for i in range(30)], size),
        }
    )
    frame["answer"] = np.where(frame["hit"], "yes", "no")
    frame.loc[[3, size // 2, size - 1], "x"] = np.nan
    return frame


def pieces(parts):
    """A Dask frame of just these partitions, each stored as it is."""
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_map(lambda part: part, parts, meta=parts[0].iloc[:0], enforce_metadata=False)


def split(frame):
    """Uneven partitions: some empty, one of a single row, one of a single incomplete row."""
    size = len(frame)
    edges = [0, 0, 3, 4, 5, size // 5, size // 5, size // 2, size - 40, size]
    return pieces([frame.iloc[a:b] for a, b in itertools.pairwise(edges)])


def close(actual, expected):
    if isinstance(expected, pd.Series | pd.DataFrame):
        assert all(a.equals(b) for a, b in zip(actual.axes, expected.axes, strict=True))
    np.testing.assert_allclose(
        np.asarray(actual, float), np.asarray(expected, float), rtol=1e-8, atol=1e-11
    )


def same_fit(actual, expected):
    close(actual.coef, expected.coef)
    close(actual.se, expected.se)
    close(actual.deviance, expected.deviance)
    assert (actual.nobs, actual.df_resid) == (expected.nobs, expected.df_resid)


def outcome(fit, *arguments, **options):
    """The fit or its error, and the warnings given."""
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always", gk.GlmkitWarning)
        try:
            result = fit(*arguments, **options)
        except gk.GlmkitError as error:
            result = error
    return result, [str(warning.message) for warning in given]
