"""The coefficients that the model describes. Arrays are NumPy's or JAX's."""

from typing import Any

import numpy as np
from jaxtyping import Float

from bssjax._model.algebra import namespace
from bssjax._structure import lapped, windows
from bssjax._structure.lapped import Coefficients
from bssjax._structure.likelihood import MOST_COUPLED, Setting

# A frame with more than this share of its values filled in says too little of the noise.
_MOST_FILLED = 0.1
# A smaller share of such frames is too few to fit.
_FEWEST_WHOLE = 0.1
# With fewer frames than this along an axis, the two at its ends cannot be spared.
_FEWEST_FRAMES = 8
# A steady line stands this many times above the bins that are this far away, where the window's
# main lobe has ended.
_LINE_HEIGHT, _LINE_WIDTH = 5.0, 3
# A band is empty if a source's power there is under this many times the dither's.
_EMPTY = 10.0


def is_recorded(missing: Float[Any, "1 ..."], length: int) -> Coefficients:
    """For each frame, whether little of it was filled in."""
    return lapped.under_window(missing, length) <= _MOST_FILLED


def whole_frames(missing: Float[Any, "1 ..."], length: int) -> Coefficients:
    """1 for each coefficient whose frame `is_recorded`, else 0. With gaps all over, the
    better half of the frames count."""
    xp, share = namespace(missing), lapped.under_window(missing, length)
    whole = is_recorded(missing, length)
    whole = xp.where(whole.mean() > _FEWEST_WHOLE, whole, share <= xp.median(share))
    return xp.broadcast_to(whole, lapped.in_frames(missing, length).shape).astype(missing.dtype)


def without_ends(usable: Coefficients) -> Coefficients:
    """The transform joins each end to the opposite one, which makes one step in every source."""
    inner = usable
    for axis in lapped.frame_axes(usable):
        count = usable.shape[axis]
        frames = np.arange(count).reshape([-1 if one == axis else 1 for one in range(usable.ndim)])
        inner = inner * ((frames > 0) & (frames < count - 1) | (count < _FEWEST_FRAMES))
    return namespace(usable).where(inner.any(), inner, usable)


def fitted_weights(powers: Coefficients, usable: Coefficients, setting: Setting) -> Coefficients:
    """`usable`, less the bins in which the sources are not independent."""
    xp, kept = namespace(powers), usable
    if powers.ndim == 3 and powers.shape[2] > 4 * _LINE_WIDTH:
        kept = kept * ~_shared_lines(powers, usable)
    if len(setting.projection) >= len(powers) > MOST_COUPLED:
        # With no model of the noise, the dither would pass for sources where it is all there is.
        dither = lapped.each(setting.dither * (setting.projection**2).sum(1), powers)
        kept = kept * (windows.of_bin(powers, usable) > _EMPTY * dither).all(0, keepdims=True)
    return xp.where(kept.any(), kept, usable)


def _shared_lines(powers: Coefficients, usable: Coefficients) -> Coefficients:
    """Such as mains hum. Tones of one frequency are coherent, whatever made them."""
    xp, reach = namespace(powers), _LINE_WIDTH
    # A harmonic mean is high only where the power is never low, as it is between a voice's words.
    smooth = windows.around(powers, (2, 1)) + np.finfo(np.float32).eps ** 2
    steady = xp.pad(1 / windows.of_bin(1 / smooth, usable), ((0, 0), (0, 0), (reach,) * 2), "edge")
    beside = xp.maximum(steady[..., : -2 * reach], steady[..., 2 * reach :])
    shared = (steady[..., reach:-reach] > _LINE_HEIGHT * beside).sum(0, keepdims=True) > 1
    return shared | xp.roll(shared, 1, 2) | xp.roll(shared, -1, 2)
