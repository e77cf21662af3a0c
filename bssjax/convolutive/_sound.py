"""A recording of any length, read a stretch at a time. It is whatever gives slices of rows."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

# A longer recording is fitted on so many stretches of so many seconds, spread over all of it.
_N_STRETCHES, _STRETCH = 16, 2.0
# The seconds in which a stretch fades in or out, since a cut is a click in every bin.
_FADE = 0.03
# A microphone 40 dB below the loudest hears only its own hiss.
_DEAD = 1e-4


def read_rows(x: Any, start: int, stop: int) -> Float[np.ndarray, "S m"]:
    """Rows less their mean, and zeros beyond the ends. Digital silence stays silent."""
    first = max(start, 0)
    rows = np.array(x[first:stop], float)
    if not np.isfinite(rows).all():
        row, column = np.argwhere(~np.isfinite(rows))[0]
        raise ValueError(
            f"sample {first + row} of microphone {column} is {rows[row, column]}: set missing "
            "samples to 0"
        )
    heard = rows.any(1)
    if len(running := rows[heard & np.roll(heard, 1)]):  # a lone click has no offset
        # From the first value, so that a constant leaves exactly nothing.
        rows[heard] -= running[0] + (running - running[0]).mean(0)
    return np.pad(rows, ((first - start, stop - first - len(rows)), (0, 0)))


def choose_part(x: Any, sample_rate: float) -> Float[np.ndarray, "S m"]:
    """All of a short recording. Of a long one, stretches that are evenly spaced in its running
    sum of amplitude, which passes over its pauses."""
    length, size = x.shape[0], round(_STRETCH * sample_rate)
    if length <= _N_STRETCHES * size:
        return read_rows(x, 0, length)
    starts = np.arange(0, length, size)
    levels = np.array([abs(read_rows(x, start, start + size)).mean() for start in starts])
    running = np.cumsum(levels)
    marks = (np.arange(_N_STRETCHES) + 0.5) / _N_STRETCHES * running[-1]
    marked = np.isin(np.arange(len(starts)), np.searchsorted(running, marks))
    # Where one stretch has several marks, the loudest others make up the number.
    chosen = np.sort(starts[np.lexsort((levels, marked))[-_N_STRETCHES:]])
    ramp = np.minimum(np.arange(size), np.arange(size)[::-1]) / (_FADE * sample_rate)
    fade = np.sin(np.pi / 2 * np.minimum(ramp, 1))[:, None] ** 2
    return np.concatenate([fade * read_rows(x, start, start + size) for start in chosen])


def live_microphones(power: Float[np.ndarray, " m"]) -> Bool[np.ndarray, " m"]:
    return power > _DEAD * power.max()
