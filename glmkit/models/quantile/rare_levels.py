"""Warn of levels with too few rows for a quantile's standard error."""

from __future__ import annotations

import numpy as np

from glmkit.data.dtypes import combined_codes
from glmkit.design.block import Block
from glmkit.design.layout import Layout, Numeric
from glmkit.errors import DataWarning, counted, listing
from glmkit.models.quantile.covariance import hall_sheather

_RARE_SHARE = 0.05


def rare_levels(layout: Layout, block: Block, nobs: int) -> dict[str, float]:
    """The rows in each term's smallest level, cell or side of an indicator, if that is rare."""
    found = {}
    for term in layout.terms:
        codes = [block.codes[part.slot] for part in term.factors]
        for slot in (s for part in term.parts if isinstance(part, Numeric) for s in part.slots):
            values = block.numbers[slot]
            is_first = values == values[0]
            others = values[~is_first]
            if len(others) and (others == others[0]).all():
                codes.append(is_first.astype(np.intp))
        if codes:
            counts = np.bincount(combined_codes(codes), block.freq)
            found[term.name] = float(counts[counts > 0].min())
    return {name: count for name, count in found.items() if count <= _RARE_SHARE * nobs}


def too_few_rows(rare: dict[str, float], nobs: int, tau: float, se: str) -> list[DataWarning]:
    """All but "iid" learn a level's density from its own rows near the quantile."""
    needed = 5 / min(tau, 1 - tau)
    if se == "nid":  # Its window narrows as all the rows grow, however few the level has.
        needed = max(needed, 3 / (2 * hall_sheather(nobs, tau)))
    thin = {name: count for name, count in rare.items() if count <= needed}
    if se == "nid":  # It finds no density at all for a lone row, and says that itself.
        thin = {name: count for name, count in thin.items() if count > 1}
    if se == "iid" or not thin:
        return []
    message = (
        f"A level of {listing(thin)} has only {counted(min(thin.values()), 'row')} of {nobs:,}, "
        f"too few for se={se!r} at tau={tau:g}: intervals that involve it can be far too short. "
        "Merge rare levels, or use se='iid' if all rows have the same spread."
    )
    return [DataWarning(message)]
