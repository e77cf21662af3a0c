"""A recording made ready for fitting: screened, standardised and shuffled."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from bssjax._model.algebra import n_parts, widest
from bssjax._model.checks import working_dtype
from bssjax._recording import gaps, precision, screening
from bssjax._recording.faults import find_faults, no_faults
from bssjax._recording.fills import filled_rows, find_fills, without_fills
from bssjax._recording.screening import MOST_SOURCES, Raw, name_channels, warn
from bssjax._recording.units import find_units, reduced_units
from bssjax._runtime.blas import one_blas_thread
from bssjax._stages.redundancy import STRETCH_SAMPLES
from bssjax._stages.search import SAMPLES_A_SOURCE, SEARCH_SAMPLES

# Of a memory-mapped recording, this many numbers are held in memory and the rest is streamed.
_RESIDENT_NUMBERS = 2**22
# Up to this many channels, all are fitted however few the sources.
_FEW_CHANNELS = 24
# The factors of a recording with more come from at most this many of its numbers.
_FACTOR_NUMBERS = 2**26
# Rows enough to show the rank of the most channels allowed, eight times over.
_RANK_SAMPLES = 8 * screening.MOST_CHANNELS
# Complete rows are enough for a fit if they are half of all; or this many, and `SAMPLES_A_SOURCE`.
_ENOUGH_ROWS = 2000


def round_up(count: int, least: int = 1) -> int:
    """The next power of two, so that problems of like size share compiled programs."""
    return max(least, 1 << (count - 1).bit_length())


class Request(NamedTuple):
    """What the user's arguments mean for the preparation."""

    n_sources: Any = None
    noise: str = "auto"
    noise_var: np.ndarray | None = None
    outliers: str = "auto"
    has_mixing_prior: bool = False
    is_complex: bool = False

    @property
    def reducible_to(self) -> int | None:
        """`n_sources`, unless it is open or the fit needs the channels themselves."""
        bound = self.is_complex or self.has_mixing_prior or getattr(self.noise_var, "ndim", 0) == 2
        return self.n_sources if isinstance(self.n_sources, int) and not bound else None

    def reduces(self, shape: tuple[int, int]) -> bool:
        if (n_sources := self.reducible_to) is None or n_sources >= shape[1]:
            return False
        many = shape[1] > min(_FEW_CHANNELS, shape[0] - 2) and 2 * n_sources < shape[1]
        return many or self.noise == "none"


class Prepared:
    """`rows` holds `count` usable samples in random order, so its head is a fair subsample."""

    def __init__(self, x: Raw, names: Sequence[Any], seed: int, request: Request) -> None:
        self.x, self.dtype, self._seed = x, working_dtype(x), seed
        least, most = screening.channel_ranges(x)
        varies = ~np.isnan(least) & (least != most)
        fills = find_fills(x, varies) if request.outliers == "auto" and varies.any() else None
        if fills is not None:
            least, most = screening.channel_ranges(x, lambda rows: without_fills(rows, fills))
            values = " or ".join(f"{value:g}" for value in fills[:, varies.argmax()])
            warn(
                f"samples that are {values} in every channel were taken as a fill value, and left "
                'out of the fit; outliers="keep" keeps them'
            )
        self._live = live = screening.live_channels(least, most, names)
        resident = _RESIDENT_NUMBERS // x.shape[1] if isinstance(x, np.memmap) else len(x)
        self.streams = len(x) > resident
        held = screening.subsample(x, resident, np.random.default_rng(seed))
        n_held = len(held)
        if fills is not None:
            held = held[~filled_rows(held, fills)]

        self.faults = no_faults(x.shape[1])
        if request.outliers == "auto":
            self.faults, pulses = find_faults(held, least, most, live)
            self.faults = replace(self.faults, fills=fills)
            self._warn_of_faults(names)
            # A rare source must be among the samples that the starts are found on.
            pulses = pulses[pulses >= 256][:16]
            held[np.r_[: len(pulses), pulses]] = held[np.r_[pulses, : len(pulses)]]

        if request.n_sources is None and live.sum() > MOST_SOURCES:
            with one_blas_thread():  # on busy cores, its threads wait for each other
                self._refuse_high_rank(held, most)

        self._gaussian: gaps.Gaussian | None = None
        self._keeps_gaps = request.reduces((len(held), int(live.sum())))
        if self._keeps_gaps:
            rows, sides = self._screen(held[: _FACTOR_NUMBERS // x.shape[1]])
            rows = rows if sides is None else np.where(sides == 0, rows, np.nan)
            self.units = reduced_units(rows, live, most, *request[:3])
        else:
            rows, steps = self._complete_rows(held, names)
            keep_channels = request.has_mixing_prior or request.noise_var is not None
            self.units = find_units(rows, live, most, *request[:2], keep_channels, steps)

        self.rows = np.empty((len(held), len(self.units.reduce)), self.dtype)
        self.count = 0
        for part in screening.chunks(held):
            z = self._standardize(held[part], part.start)
            self.rows[self.count : self.count + len(z)] = z
            self.count += len(z)
        self.rows = self.rows[: self.count]
        self.total = round(self.count * len(x) / n_held)

    @functools.cached_property
    def stretch(self) -> Float[np.ndarray, "S r"]:
        """Samples from the middle of the recording, in their order."""
        length = min(len(self.x), STRETCH_SAMPLES, _RESIDENT_NUMBERS // self.x.shape[1])
        start = (len(self.x) - length) // 2
        return self.read(start, start + length)

    def read(self, start: int, stop: int) -> Float[np.ndarray, "S r"]:
        """The usable samples among these rows of the recording, in their order."""
        return self._standardize(self.x[start:stop], start).astype(self.dtype)

    def _warn_of_faults(self, names: Sequence[Any]) -> None:
        if (glitchy := self.faults.glitchy).any():
            where = name_channels(names, glitchy).replace("channels", "channel", 1)
            warn(f'huge outliers (in {where}) were taken as missing; outliers="keep" keeps them')
        if (clipped := self.faults.clipped).any():
            warn(
                f"values at the limit of {name_channels(names, clipped)} were taken as clipped; "
                'outliers="keep" takes them as they are'
            )

    def _refuse_high_rank(self, held: Raw, constants: np.ndarray) -> None:
        """The rank of some sound rows, which that of all cannot be below."""
        rows = self.faults.as_missing(held[:SEARCH_SAMPLES])
        rows = rows[np.flatnonzero(~np.isnan(rows)[:, self._live].any(1))[:_RANK_SAMPLES]]
        if len(rows) <= self._live.sum():
            return
        rows = self._screen(rows)[0]
        step, fine = precision.lattice(rows)
        # In few rows, chance makes rounding look up to twice as large in some directions.
        rank = find_units(rows, self._live, constants, None, "equal", True, (2 * step, fine)).rank
        if rank > MOST_SOURCES:
            raise ValueError(
                f"x has rank {rank} or more, and the limit for n_sources is {MOST_SOURCES}: "
                "ask for fewer sources"
            )

    def _screen(self, rows: Raw) -> tuple[np.ndarray, np.ndarray | None]:
        """The live channels with NaN for glitches, and the `Faults.sides` if any is clipped."""
        live: Any = slice(None) if self._live.all() else self._live
        sides = self.faults.sides(rows)[:, live] if self.faults.clipped.any() else None
        return np.asarray(self.faults.without_glitches(rows)[:, live], widest(rows)), sides

    def _complete_rows(self, held: Raw, names: Sequence[Any]) -> tuple[np.ndarray, Any]:
        """The search's rows, and their lattice. Gaps are filled only if too few rows have none."""
        rows, sides = self._screen(held[:SEARCH_SAMPLES])
        n_live, whole = rows.shape[1], ~np.isnan(rows @ np.ones(rows.shape[1]))
        enough = min(len(held) / 2, max(_ENOUGH_ROWS, SAMPLES_A_SOURCE * n_live))
        few = whole.mean() * len(held) < enough or whole.sum() < n_live + 2
        self._keeps_gaps = few and n_parts(held) == 1
        usable = (~np.isnan(rows)).any(1) if self._keeps_gaps else whole
        present = (~np.isnan(rows)).sum(0) if self._keeps_gaps else np.full(n_live, whole.sum())
        if present.min() <= n_live + 1:
            worst = np.flatnonzero(self._live)[present.argmin()]
            share = 1 - present.min() / len(rows)
            raise ValueError(
                f"x has too few samples: {present.min()}, and {n_live} channels need at least "
                f"{n_live + 2}" + f"; channel {names[worst]} is {share:.0%} NaN" * bool(share)
            )
        rows = rows if usable.all() else rows[usable]
        steps = precision.lattice(rows)
        if self._keeps_gaps or sides is not None:
            sides = np.zeros(rows.shape, np.int8) if sides is None else sides[usable]
            rows, self._gaussian = gaps.fit_gaussian(rows, sides, np.random.default_rng(self._seed))
        return rows, steps

    def _standardize(self, given: Raw, start: int) -> Float[np.ndarray, "S r"]:
        """z of the usable rows. `start` seeds what is random, so that each pass sees the same."""
        units, (rows, sides) = self.units, self._screen(given)
        rng = np.random.default_rng([self._seed, start])
        if incomplete := bool(np.isnan(rows.sum())):
            usable = np.isnan(rows).mean(1) <= (0.5 if self._keeps_gaps else 0)
            rows, sides = rows[usable], None if sides is None else sides[usable]
        if self._gaussian is not None:
            sides = np.zeros(rows.shape, np.int8) if sides is None else sides
            rows = self._gaussian.fill(rows, sides, rng)
        rows = rows - units.centre[self._live]
        if units.channels.n_left_out and (incomplete or sides is not None):
            rows = rows if sides is None else np.where(sides == 0, rows, np.nan)
            rows = gaps.fill_from_span(rows, units.reduce, units.expand)
        if units.dither.any():
            rows += units.dither * rng.uniform(-0.5, 0.5, rows.shape)
        return rows @ units.reduce.T
