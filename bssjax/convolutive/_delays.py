"""Whether a recording's channels are delayed against each other."""

from typing import Any

import numpy as np

from bssjax._model.algebra import phase
from bssjax.convolutive._transform import HOPS, stft

_FRAME, _N_STRETCHES, _STRETCH, _MOST_CHANNELS = 512, 8, 2**14, 8
# The root mean square of a sine: this is a phase of 3 degrees, which caps an instantaneous
# unmixing at 26 dB.
_LEAST_SINE = 0.05
_STANDARD_ERRORS = 4


def is_delayed(x: Any) -> bool:
    """Whether two channels of the sound x (T, m) keep a difference of phase at some frequencies.

    Under instantaneous mixing the sine of that difference has a mean of 0 in every bin. Its means
    in the two halves of the recording are multiplied, so that chance adds nothing to their square.
    """
    size = min(_STRETCH, x.shape[0] // _N_STRETCHES)
    if size < _FRAME or x.shape[1] < 2:
        return False
    starts = np.linspace(0, x.shape[0] - size, _N_STRETCHES).astype(int)
    rows = np.stack([x[start : start + size, :_MOST_CHANNELS] for start in starts], 1)
    rows = np.nan_to_num(rows.astype(float), posinf=0, neginf=0)
    # Not the frames at the cuts, whose clicks reach every bin.
    spectra = stft(rows - rows.mean(0), _FRAME)[:, HOPS - 1 : -HOPS]
    if not spectra.any():
        return False
    phases = (phase(spectra) * (spectra != 0)).swapaxes(1, 2)  # bins, stretches, frames, m
    sines = (phases.mT @ phases.conj()).imag / phases.shape[2]
    # Empty bands count for little. But so would the high ones, which show a small delay, by power.
    weights = np.sqrt(abs(spectra).mean((1, 2, 3)))
    terms = (
        sines[:, ::2].mean(1) * sines[:, 1::2].mean(1) * (weights / weights.sum())[:, None, None]
    )
    least = np.maximum(_LEAST_SINE**2, _STANDARD_ERRORS * np.sqrt((terms**2).sum(0)))
    return bool((terms.sum(0) > least).any())
