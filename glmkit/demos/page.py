"""Prints a demo as prose and as lines of code with their results."""

from __future__ import annotations

import textwrap
from typing import Any

import glmkit


class Page:
    """The code that it shows is the code that it runs."""

    def __init__(self, title: str) -> None:
        self._names: dict[str, Any] = {"gk": glmkit}
        print(f"\n{'#' * 80}\n# {title}\n{'#' * 80}")

    def say(self, text: str) -> None:
        print(f"\n{textwrap.fill(text, 80)}\n")

    def let(self, name: str, code: str) -> Any:
        print(f">>> {name} = {code}")
        self._names[name] = eval(code, self._names)
        return self._names[name]

    def show(self, code: str) -> Any:
        result = eval(code, self._names)
        print(f">>> {code}\n{result!r}")
        return result
