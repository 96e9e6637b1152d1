"""The settings that users can change, as attributes of `gk.options`."""

from __future__ import annotations

from dataclasses import dataclass, fields

from glmkit.errors import check_choice, check_count


@dataclass(slots=True)
class Options:
    """Process-wide settings. Assign to change one: `gk.options.progress = False`.

    Attributes:
        progress: Whether a long fit shows its progress in a terminal or notebook.
        threads: How many threads a large fit in memory uses. By default as many as BLAS may use,
            within the cores and a container's CPU quota.
        max_formula_length: The most characters in a formula or a hypothesis.
        max_nesting: The deepest nesting of brackets in a formula or a hypothesis.
        max_terms: The most terms that a formula may expand to.
        max_columns: The most columns in a design. Memory grows with its square.
    """

    progress: bool = True
    threads: int | None = None
    max_formula_length: int = 100_000
    max_nesting: int = 50
    max_terms: int = 5_000
    max_columns: int = 5_000

    def __setattr__(self, name: str, value: object) -> None:
        check_choice("option", name, [field.name for field in fields(self)])
        if name == "progress":
            check_choice(name, value, [True, False])
        elif name != "threads" or value is not None:
            value = check_count(name, value)
        object.__setattr__(self, name, value)


options = Options()
