"""Prints a demo as prose and as lines of code with their results."""

from __future__ import annotations

import textwrap
from pathlib import Path
from typing import Any, ClassVar

import glmkit


class Page:
    """The code that it shows is the code that it runs.

    Attributes:
        folder: Where every page saves its figures. Without one, none is drawn.
    """

    folder: ClassVar[Path | None] = None

    def __init__(self, title: str) -> None:
        self._names: dict[str, Any] = {"gk": glmkit}
        print(f"\n{'#' * 80}\n# {title}\n{'#' * 80}")

    def say(self, text: str) -> None:
        print(f"\n{textwrap.fill(text, 80)}\n")

    def let(self, name: str, code: str) -> Any:
        print(f">>> {name} = {code}")
        self._names[name] = eval(code, self._names)
        return self._names[name]

    def keep(self, name: str, value: Any) -> None:
        """Name a result that the page has printed without its code."""
        self._names[name] = value

    def show(self, code: str) -> Any:
        result = eval(code, self._names)
        print(f">>> {code}\n{result!r}")
        return result

    def draw(self, name: str, code: str) -> None:
        if self.folder is None:
            return
        figure, path = eval(code, self._names).figure, self.folder / f"{name}.png"
        figure.savefig(path, dpi=150)
        print(f">>> {code}\nSaved as {path}")
        import matplotlib.pyplot as plt  # Drawing has shown that it is installed.

        plt.close(figure)
