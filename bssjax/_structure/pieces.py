"""The sources of a recording of any length, a piece at a time."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from bssjax._model.containers import Model, source_moments
from bssjax._recording.faults import Faults
from bssjax._recording.fills import filled_rows
from bssjax._runtime import programs
from bssjax._runtime.threads import Pool
from bssjax._structure import lapped
from bssjax._structure.backend import OnHost
from bssjax._structure.denoise import MARGINS, SHIFTS, Denoiser, as_position, with_margins
from bssjax._structure.fitting import SINGLE, Structure, live_channels
from bssjax._structure.mending import mend
from bssjax._structure.sweep import hear

_PIECE_NUMBERS = 2**20


def infer_pieces(
    model: Model, structure: Structure, faults: Faults, x: np.ndarray, labels: bool, device: Any
) -> Iterator[tuple[tuple[slice, ...], np.ndarray, np.ndarray, np.ndarray]]:
    """For x (*extent, m): where each piece lies; its sources' means, or the `labels` of its
    coefficients; their variances; and its channels, with NaN for what was filled in."""
    assert structure.neighbours is not None
    extent, length, live = x.shape[:-1], structure.neighbours.length, model.mixing.any(1)
    n_axes, margin = len(extent), MARGINS[len(extent)] * length
    width = (_PIECE_NUMBERS / max(model.mixing.shape)) ** (1 / n_axes)
    step = max(int(width // length) * length, 2 * margin)
    (projection, heard), variation = hear(live_channels(model)), structure.variation_for(x)
    backend = OnHost(device, SINGLE)
    denoiser = Denoiser(heard, model.mixture, structure.neighbours, variation, backend)
    spread = np.sqrt(model.mixing[live] ** 2 @ source_moments(model.mixture)[1])
    unmixing = projection * spread if projection.shape[0] == projection.shape[1] else None

    for starts in itertools.product(*(range(0, size, step) for size in extent)):
        sizes = [min(step, size - start) for start, size in zip(starts, extent, strict=True)]
        indices = [
            with_margins(*one, length, n_axes) for one in zip(starts, sizes, extent, strict=True)
        ]
        given = x[np.ix_(*indices)]
        rows = faults.as_missing(given.reshape(-1, len(live))).reshape(given.shape)
        signals = np.moveaxis((rows - model.offset)[..., live] / spread, -1, 0)
        signals = mend(signals, length, unmixing) * lapped.each(spread, signals)
        y, fields = lapped.mix(projection, signals).astype(SINGLE), None
        if variation is not None:
            fields = variation.fields(signals, as_position(indices, extent, SINGLE)).astype(SINGLE)
        under_shift = functools.partial(denoiser.under_shift, y, fields, labels=labels)
        with Pool(programs.count_cores()) as pool:
            found = list(pool.map(under_shift, np.array(SHIFTS[n_axes][: 1 if labels else None])))
        inner = tuple(slice(margin, margin + size) for size in sizes)
        mean, var, *chosen = (
            np.moveaxis(np.mean(parts, 0), 0, -1)[inner] for parts in zip(*found, strict=True)
        )
        if faults.fills is not None:  # no signal, which the frames beside it must not leak into
            silent = filled_rows(given[inner].reshape(-1, len(live)), faults.fills)
            mean[silent.reshape(sizes)] = 0
        where = tuple(slice(start, start + size) for start, size in zip(starts, sizes, strict=True))
        yield where, chosen[0] if labels else mean, var, rows[inner]
