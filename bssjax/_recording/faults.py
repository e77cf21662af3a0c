"""Values that are not the signal's: glitches far beyond it, fills, and a converter's limits."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float

from bssjax._recording.fills import Fills, without_fills
from bssjax._recording.precision import MANY_LEVELS
from bssjax._recording.screening import Raw, channel_ranges, chunks

PerChannel = Float[np.ndarray, " m"]

# In units of the size that more than a handful of samples reach. Real tails stay well inside.
_HUGE, _LARGE = 20, 3
_MOST_COMPARED = 1000
# Faults are judged on about this many numbers, in between these many rows.
_NUMBERS_SEEN, _FEWEST_ROWS, _MOST_ROWS = 2**20, 2**11, 2**15
# A handful is this many samples, or one in the second number; but at most one in the first.
_HANDFUL, _ONE_IN = 20, 500
# Two pulses come from one direction if their cosine is above this, which is 11 degrees.
_SAME_DIRECTION = 0.98
# A rail holds a share of the samples in this range, since a switch rests there for half of them;
# at least this many; and this many times as many as any other value.
_RAIL_SHARES, _FEWEST_AT_RAIL, _RAIL_PEAK = (0.005, 0.45), 10, 5


@dataclass(frozen=True)
class Faults:
    """A value outside `low` to `high` is missing. One equal to `floor` or `ceiling` says only
    that the signal was beyond it. Each is infinite for a channel with no such fault. Complex
    values are judged by their size, and never taken as clipped. A row of `fills` is missing."""

    low: PerChannel
    high: PerChannel
    floor: PerChannel
    ceiling: PerChannel
    fills: Fills | None = None

    @property
    def glitchy(self) -> Bool[np.ndarray, " m"]:
        return np.isfinite(self.low) | np.isfinite(self.high)

    @property
    def clipped(self) -> Bool[np.ndarray, " m"]:
        return np.isfinite(self.floor) | np.isfinite(self.ceiling)

    def without_glitches(self, rows: Raw) -> Raw:
        """NaN for each glitch, and for the whole of a row that has several or is a fill."""
        rows = without_fills(rows, self.fills)
        if not self.glitchy.any():
            return rows
        values = abs(rows) if rows.dtype.kind == "c" else rows
        wild = (values < self.low) | (values > self.high)
        return np.where(wild | (wild.sum(1, keepdims=True) > 1), np.nan, rows)

    def as_missing(self, rows: Raw) -> Raw:
        """NaN for clipped values too."""
        rows = self.without_glitches(rows)
        return np.where(self.sides(rows), np.nan, rows) if self.clipped.any() else rows

    def sides(self, rows: Raw) -> np.ndarray:
        """-1 for a value at its floor, 1 at its ceiling, else 0."""
        return (rows == self.ceiling).astype(np.int8) - (rows == self.floor)


def no_faults(n_channels: int) -> Faults:
    return Faults(*np.outer([-1, 1, -1, 1], np.full(n_channels, np.inf)))


def find_faults(
    held: Raw, least: PerChannel, most: PerChannel, live: Bool[np.ndarray, " m"]
) -> tuple[Faults, np.ndarray]:
    """The faults of rows in random order, and the positions of huge rows that are no fault."""
    if held.dtype.kind == "c":
        sizes = abs(held)
        found, pulses = find_faults(sizes, *channel_ranges(sizes), live)
        clean = no_faults(len(live))
        return replace(clean, high=found.high), pulses
    n_rows = min(max(_NUMBERS_SEEN // held.shape[1], _FEWEST_ROWS), _MOST_ROWS)
    ordered = np.sort(np.array(held[:n_rows].T, float, order="C"), 1)
    counts = (~np.isnan(ordered)).sum(1)
    index = np.arange(len(ordered))
    centre = ordered[index, counts // 2]
    handful = np.minimum(np.maximum(_HANDFUL, counts // _ONE_IN), counts // _HANDFUL)
    size = np.sort(abs(ordered - centre[:, None]), 1)[index, counts - handful - 1]
    size, centre = np.where(live & (size > 0), size, np.inf), np.nan_to_num(centre)

    reach, pulses = _HUGE * size, np.zeros(0, int)
    if ((least < centre - reach) | (most > centre + reach)).any():
        pulses, heights = _recurring(held, centre, size)
        reach = np.where(heights > 0, np.maximum(_HUGE, 2 * heights), _HUGE) * size
    wild = (least < centre - reach) | (most > centre + reach)
    reach = np.where(wild, reach, np.inf)

    floor, ceiling = (
        np.where(live & _is_rail(ordered, end, held[:n_rows], live), end, side * np.inf)
        for side, end in ((-1, least), (1, most))
    )
    return Faults(centre - reach, centre + reach, floor, ceiling), pulses


def _recurring(held: Raw, centre: PerChannel, size: PerChannel) -> tuple[np.ndarray, PerChannel]:
    """Large rows that come again from one direction, on several channels, are a source's. Returns
    their positions, and how far they reach on each channel."""
    large = [np.fmax.reduce(abs(held[part] - centre) / size, 1) > _LARGE for part in chunks(held)]
    found = np.flatnonzero(np.concatenate(large))[:_MOST_COMPARED]
    rows = np.nan_to_num((held[found] - centre) / size)
    unit = rows / abs(rows).max(1, keepdims=True)
    unit /= np.linalg.norm(unit, axis=1, keepdims=True)
    # Rows that are the same to the last digit are a recorder's mark, not a signal.
    power = abs(rows).sum(1)
    partners = (abs(unit @ unit.T) > _SAME_DIRECTION) & (power[:, None] != power)
    kept = partners.any(1) & ((abs(rows) > _LARGE / 2).sum(1) > 1)
    return found[kept], abs(rows[kept]).max(0, initial=0)


def _is_rail(
    ordered: Float[np.ndarray, "m S"], end: PerChannel, rows: Raw, live: Bool[np.ndarray, " m"]
) -> Bool[np.ndarray, " m"]:
    """Whether a continuous channel rests at its extreme far more often than at any other value."""
    at_end = rows == end
    share = at_end.mean(0)
    rail = (
        (share > _RAIL_SHARES[0]) & (share < _RAIL_SHARES[1]) & (at_end.sum(0) >= _FEWEST_AT_RAIL)
    )
    # Where every channel rests at once, it is the sources that are silent.
    silent = at_end[:, live].all(1).sum()
    for channel in np.flatnonzero(rail):
        counts = np.unique(ordered[channel], return_counts=True)[1]
        usual = max(_RAIL_PEAK * counts[1:-2].max(initial=0), 2 * silent)
        rail[channel] = len(counts) > MANY_LEVELS and at_end[:, channel].sum() > usual
    return rail
