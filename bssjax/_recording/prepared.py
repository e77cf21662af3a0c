"""A recording made ready for fitting: screened, standardised, shuffled and on the device."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from bssjax._inference.samples import Samples, Stream, shard, stream, time_mesh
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
        devices: Sequence[Any] | None,
    ) -> None:
        self.x, self.devices, self.dtype = x, devices, working_dtype(x)
        least, most = screening.channel_ranges(x)
        live = screening.live_channels(least, most, names)
        resident = _RESIDENT_NUMBERS // x.shape[1] if isinstance(x, np.memmap) else len(x)
        self.streams = len(x) > resident
        held = screening.subsample(x, resident, np.random.default_rng(seed))
        self.units = _measure(held, live, most, names, keep_channels)

        rows = np.zeros((round_up(len(held), 2**13), len(self.units.reduce)), self.dtype)
        self.count = 0
        for part in screening.chunks(held):
            z, usable = self.units.standardize(held[part], self.dtype)
            z = z if usable.all() else z[usable]
            rows[self.count : self.count + len(z)] = z
            self.count += len(z)
        self.rows, self._on_device = rows, jax.device_put(rows)
        self.pilot_count = min(self.count, PILOT_SAMPLES)
        self.total = round(self.count * len(x) / len(held))
        low, high = self.units.limits
        if (wild := (least[live] < low) | (most[live] > high)).any():
            where = ", ".join(np.array(names, str)[live][wild])
            warn(f"samples with huge outliers (in channel {where}) were left out of the fit")
        # An attribute, since a stream lasts only while its reader is held.
        self._read = self._read_chunk

    def head(self, count: int) -> Samples:
        """The first `count` samples. Every count runs the same compiled program."""
        return Samples(self._on_device, limit=np.int32(count))  # type: ignore[arg-type]

    def pilot(
        self, most: int = PILOT_SAMPLES
    ) -> tuple[Float[np.ndarray, "S r"], Float[np.ndarray, " S"]]:
        """The first rows and their weights, for work that is not a sum over blocks."""
        rows = self.rows[:most]
        return rows, (np.arange(len(rows)) < self.count).astype(self.dtype)

    def everything(self) -> Samples | Stream:
        if self.streams:
            n_chunks = -(-len(self.x) // self._chunk_rows)
            mesh = None if self.devices is None else time_mesh(self.devices)
            return stream(self._read, n_chunks, mesh)
        if self.devices is not None:
            return shard(self.rows[: self.count], self.devices)  # type: ignore[arg-type]
        return self.head(self.count)

    @property
    def _chunk_rows(self) -> int:
        n_devices = 1 if self.devices is None else len(self.devices)
        return screening.chunk_rows(self.x.shape[1]) // n_devices * n_devices

    def _read_chunk(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        size = self._chunk_rows
        z, usable = self.units.standardize(self.x[index * size : (index + 1) * size], self.dtype)
        if (short := size - len(z)) > 0:
            z, usable = np.pad(z, ((0, short), (0, 0))), np.pad(usable, (0, short))
        return z, usable.astype(self.dtype)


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
