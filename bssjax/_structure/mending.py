"""Missing values, filled in before a transform so that they do not ring through their frames.

They get their mean under a Gaussian whose coefficients are independent: first with the spectrum of
the whole stretch, and then with the power around each coefficient.
"""

import numpy as np
from jaxtyping import Float

from bssjax._structure import lapped, windows
from bssjax._structure.lapped import Signals

_N_STEPS = 25
# With more channels than this, each is mended from its own neighbours alone.
_MOST_JOINED = 64


def _interpolate(signals: Signals, missing: np.ndarray) -> Signals:
    """Straight lines that fade to 0, the mean, far from any value."""
    filled = np.where(missing, 0, signals)
    for values, holes in zip(filled, missing, strict=True):
        lost, kept = np.flatnonzero(holes), np.flatnonzero(~holes)
        if len(lost) and len(kept):
            after = np.minimum(np.searchsorted(kept, lost), len(kept) - 1)
            distance = np.minimum(abs(kept[after] - lost), abs(kept[after - 1] - lost))
            line = np.interp(lost, kept, values.ravel()[kept])
            values.put(lost, line * np.exp((1 - distance) / 16))
    return filled


def mend(
    signals: Signals, length: int, unmixing: Float[np.ndarray, "m m"] | None = None
) -> Signals:
    """Centred channels of like size, in whole frames, with their NaN filled. `unmixing` makes them
    independent; by default their principal components stand in."""
    from scipy.sparse.linalg import LinearOperator, cg

    missing = np.isnan(signals)
    if not missing.any():
        return signals
    filled = _interpolate(signals, missing)
    if unmixing is None and len(filled) <= _MOST_JOINED:
        flat = filled.reshape(len(filled), -1)
        unmixing = np.linalg.eigh(flat @ flat.T)[1].T

    def analyse(values: Signals) -> np.ndarray:
        return lapped.forward(values if unmixing is None else lapped.mix(unmixing, values), length)

    for local in (False, True):
        powers = analyse(filled) ** 2
        spectrum = powers.mean(lapped.frame_axes(powers), keepdims=True)
        if local:
            spectrum = windows.smoothed(powers) + 0.01 * spectrum
        precision = 1 / (spectrum + 1e-6 * powers.mean() + 1e-30)

        def slope(values: Signals, precision: np.ndarray = precision) -> np.ndarray:
            found = lapped.backward(precision * analyse(values))
            return (found if unmixing is None else lapped.mix(unmixing.T, found))[missing]

        def curvature(change: np.ndarray) -> np.ndarray:
            values = np.zeros_like(filled)
            values[missing] = change
            return slope(values)

        size = int(missing.sum())
        system = LinearOperator((size, size), curvature, dtype=filled.dtype)
        filled[missing] -= cg(system, slope(filled), rtol=1e-3, maxiter=_N_STEPS)[0]
    return filled
