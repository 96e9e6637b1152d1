"""Where an export goes: back to the caller, to a file, or to a buffer."""

from __future__ import annotations

import os
from pathlib import Path
from typing import IO, TypeAlias

from glmkit.errors import GlmkitError

Target: TypeAlias = str | os.PathLike[str] | IO[str] | None


def deliver(text: str, target: Target) -> str | None:
    if target is None:
        return text
    if isinstance(target, str | os.PathLike):
        Path(target).expanduser().write_text(text, encoding="utf-8")
    elif hasattr(target, "write"):
        target.write(text)
    else:
        raise GlmkitError(
            f"Can't write a table to {type(target).__name__}. Give a path or an open text file, "
            "or nothing to get the text back."
        )
    return None
