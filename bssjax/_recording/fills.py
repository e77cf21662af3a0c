"""Fill values: one number in every channel, which marks a stretch or a region with no signal."""

import numpy as np
from jaxtyping import Bool, Inexact

from bssjax._recording.screening import Raw

# A row for each fill value, with NaN for the channels that never change.
Fills = Inexact[np.ndarray, "k m"]

_ROWS_SEEN, _NUMBERS_SEEN = 2**13, 2**21
# Fewer rows than this show no stretch. If they are huge, they count as glitches.
_FEWEST_ROWS = 8
# Runs of a value are a stretch if they are this many times as long as chance would make them.
_LONGER_THAN_CHANCE = 4
# Data are discrete if this share of their other values are the fill's, or under this share of their
# other rows are distinct.
_OFTEN, _FEW_DISTINCT = 1 / 4, 1 / 8


def filled_rows(rows: Raw, fills: Fills) -> Bool[np.ndarray, " T"]:
    return ((rows[:, None] == fills) | np.isnan(fills)).all(2).any(1)


def without_fills(rows: Raw, fills: Fills | None) -> Raw:
    return rows if fills is None else np.where(filled_rows(rows, fills)[:, None], np.nan, rows)


def find_fills(x: Raw, live: Bool[np.ndarray, " m"]) -> Fills | None:
    """From rows all along x, and the row after each."""
    count = min(len(x) - 1, _ROWS_SEEN, _NUMBERS_SEEN // x.shape[1])
    edges = np.linspace(0, len(x) - 1, count + 1).astype(np.int64)
    seen = np.random.default_rng(0).integers(edges[:-1], edges[1:])
    rows, following = x[seen][:, live], x[seen + 1][:, live]
    level = (rows == rows[:, :1]).all(1)
    values, counts = np.unique(rows[level, 0], return_counts=True)
    values = values[counts >= _FEWEST_ROWS]
    others = rows[~(level & np.isin(rows[:, 0], values)) & ~np.isnan(rows).all(1)]
    if not len(values) or len(others) < _FEWEST_ROWS:
        return None
    found = [value for value in values if _is_fill(value, rows, following, others)]
    return np.where(live, np.array(found)[:, None], np.nan) if found else None


def _is_fill(value: np.generic, rows: Raw, following: Raw, others: Raw) -> bool:
    """Whether the value is far from all else, or else comes in stretches amid continuous data."""
    wide = others.astype(np.result_type(others.dtype, np.float64))
    distance = abs(wide - value)
    if np.nanmin(distance) > np.nanmax(distance) - np.nanmin(distance):
        return True
    here = (rows == value).all(1)
    ends = (following[here] != value).any(1).mean()
    # Counts often take the value in some channels alone, and symbols repeat their other rows too.
    distinct = len(np.unique(others, axis=0)) / len(others)
    discrete = (others == value).mean() > _OFTEN or distinct < _FEW_DISTINCT
    return bool(_LONGER_THAN_CHANCE * ends < 1 - here.mean() and not discrete)
