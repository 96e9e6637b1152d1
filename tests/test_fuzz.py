"""A short, seeded run of the fuzzer."""

import random
from collections import Counter

import pytest
from fuzz import FIT, case, outcome


def test_only_glmkit_s_errors_come_out_of_the_parsers():
    rng = random.Random(0)
    outcomes = Counter(outcome(*case(rng)) for _ in range(600))
    assert outcomes.keys() == {"works", "refused"}
    assert min(outcomes.values()) > 60


@pytest.mark.parametrize("text", ["1" * 99_000 + "a", "." * 99_000, "'" + "\\'" * 45_000], ids=len)
def test_text_that_invites_backtracking(text):
    """Each would take hours if a pattern tried every way to split it."""
    assert outcome(FIT.update, f"y ~ {text}") == outcome(FIT.estimate, text) == "refused"
