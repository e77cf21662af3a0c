"""A recording made ready for fitting: screened, standardised, shuffled and on the device."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from bssjax._model.checks import working_dtype
from bssjax._recording import screening
from bssjax._recording.screening import Raw, warn
from bssjax._recording.units import Units, find_units

# Of a memory-mapped recording, this many numbers are held in memory and the rest is streamed.
_RESIDENT_NUMBERS = 2**22
# Choices of start, mixture size and noise form are made on at most this many samples.
PILOT_SAMPLES = 2**15


def round_up(count: int, least: int = 1) -> int:
    """The next power of two, so that recordings of like size share compiled programs."""
    return max(least, 1 << (count - 1).bit_length())


class Prepared:
    """`rows` holds `count` usable samples in random order, so its head is a fair subsample."""

    def __init__(
        self,
        x: Raw,
        names: Sequence[Any],
        seed: int,
        keep_channels: bool,
    ) -> None:
        self.x, self.dtype = x, working_dtype(x)
        least, most = screening.channel_ranges(x)
        live = screening.live_channels(least, most, names)
        resident = _RESIDENT_NUMBERS // x.shape[1] if isinstance(x, np.memmap) else len(x)
        self.streams = len(x) > resident
        held = screening.subsample(x, resident, np.random.default_rng(seed))
        self.units = _measure(held, live, most, names, keep_channels)

        rows = np.zeros((len(held), len(self.units.reduce)), self.dtype)
        self.count = 0
        for part in screening.chunks(held):
            z, usable = self.units.standardize(held[part], self.dtype)
            z = z if usable.all() else z[usable]
            rows[self.count : self.count + len(z)] = z
            self.count += len(z)
        self.rows = rows[: self.count]
        self.pilot_count = min(self.count, PILOT_SAMPLES)
        self.total = round(self.count * len(x) / len(held))
        low, high = self.units.limits
        if (wild := (least[live] < low) | (most[live] > high)).any():
            where = ", ".join(np.array(names, str)[live][wild])
            warn(f"samples with huge outliers (in channel {where}) were left out of the fit")

    def pilot(
        self, size: int = PILOT_SAMPLES
    ) -> tuple[Float[np.ndarray, "S r"], Float[np.ndarray, " S"]]:
        """The first rows, padded to `size` with rows of weight 0, and their weights."""
        rows = np.zeros((size, self.rows.shape[1]), self.dtype)
        rows[: self.count] = self.rows[:size]
        return rows, (np.arange(size) < self.count).astype(self.dtype)

    def read(self, start: int, stop: int) -> Float[np.ndarray, "S r"]:
        """The usable samples among these rows of the recording."""
        z, usable = self.units.standardize(self.x[start:stop], self.dtype)
        return z if usable.all() else z[usable]


def _measure(
    held: Raw, live: np.ndarray, constants: np.ndarray, names: Sequence[Any], keep_channels: bool
) -> Units:
    complete, n_found = [], 0
    for part in screening.chunks(held):
        rows = np.asarray(held[part][: 4 * PILOT_SAMPLES, live], float)
        complete.append(rows[~np.isnan(rows).any(1)])
        if (n_found := n_found + len(complete[-1])) >= PILOT_SAMPLES:
            break
    rows = np.concatenate(complete)[:PILOT_SAMPLES]
    if len(rows) <= live.sum() + 1:
        gaps = np.isnan(held).mean(0) * live
        cause = f"; channel {names[gaps.argmax()]} is {gaps.max():.0%} NaN" if gaps.any() else ""
        raise ValueError(
            f"x has too few samples: {len(rows)} with every channel present, and {live.sum()} "
            f"channels need at least {live.sum() + 2}{cause}"
        )
    low, high = limits = screening.outlier_limits(rows)
    rows = rows[((rows >= low) & (rows <= high)).all(1)]
    return find_units(rows, live, constants, limits, keep_channels)
