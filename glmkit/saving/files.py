"""The file itself: its format number, replacing it atomically, and saying what is wrong with it."""

from __future__ import annotations

import json
import os
import secrets
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from glmkit.errors import GlmkitError, shorten
from glmkit.inference.contract import FitBase, FitSet
from glmkit.saving.document import DamageError, Fields, Section, Source, Writer

FORMAT = 1


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise GlmkitError(
            f"path must be a file's name, such as 'fit.json', not {shorten(repr(path))}."
        )
    return Path(path).expanduser()


def save(fit: object, path: Any) -> None:
    target, writer = as_path(path).resolve(), Writer()  # Resolved, so that a link stays a link.
    fields = {"format": FORMAT, "software": "glmkit", **writer.fields(fit)}
    text = f'{{\n{_lines(fields)},\n"parts": {{\n{_lines(writer.parts)}\n}}\n}}\n'
    # What can't be loaded must be refused now, while the fit still exists.
    from_json(text.encode(), target, writer.own)
    _replace(target, text.encode())


def _lines(fields: Fields) -> str:
    """A line for each field, so that the file can be read and compared."""
    return ",\n".join(
        f"{json.dumps(key)}: {json.dumps(item, allow_nan=False, separators=(',', ':'))}"
        for key, item in fields.items()
    )


def _replace(target: Path, content: bytes) -> None:
    """Write beside the target and then rename, so that it is always the old file or the new."""
    if not target.parent.is_dir() or (target.exists() and not target.is_file()):
        raise GlmkitError(f"Can't save to {str(target)!r}. Name a file in a folder that exists.")
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def from_json(content: bytes, path: Path, functions: Mapping[str, Any]) -> Any:
    """The fit in a file's bytes. Whatever they are, only a GlmkitError comes out."""
    name, fields = repr(str(path)), _parsed(content, path)
    if not isinstance(fields, dict) or type(fields.get("format")) is not int:
        raise _foreign(path)
    if fields["format"] > FORMAT and fields.get("software") == "glmkit":
        raise GlmkitError(
            f"{name} is in format {shorten(str(fields['format']))}, which is newer than this "
            f"version of glmkit: it reads up to format {FORMAT}. Upgrade glmkit."
        )
    if fields["format"] != FORMAT or fields.get("software") != "glmkit":
        raise _foreign(path)
    try:
        with np.errstate(all="ignore"):
            source = Source(fields.get("parts"), len(content), functions)
            fit = Section(fields, "the fit", source).read()
        if not isinstance(fit, FitBase | FitSet):
            raise DamageError("its type is not a kind of fit")
    except GlmkitError:
        raise
    except Exception as error:  # Numbers that disagree can fail anywhere in NumPy or SciPy.
        cause = error if isinstance(error, DamageError) else f"its parts disagree ({error!r})"
        raise GlmkitError(
            f"{name} is damaged: {shorten(str(cause), 200)}. Restore it, or save the fit again."
        ) from error
    return fit


def _parsed(content: bytes, path: Path) -> Any:
    try:
        return json.loads(content)
    except RecursionError:
        raise GlmkitError(f"{str(path)!r} is nested too deeply to be a saved fit.") from None
    except ValueError:
        start = b"".join(content[:100].split())
        if not (start.startswith(b'{"format"') or b'{"format"'.startswith(start)):
            raise _foreign(path) from None
        raise GlmkitError(
            f"{str(path)!r} is cut short or damaged: its {len(content):,} bytes aren't complete "
            "JSON. Copy it again, or save the fit again."
        ) from None


def _foreign(path: Path) -> GlmkitError:
    return GlmkitError(
        f"{str(path)!r} is not a saved glmkit fit. load() opens the files that fit.save() writes; "
        "for a shipped data set, use gk.datasets.load()."
    )
