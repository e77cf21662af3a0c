"""The noise on each coefficient: a level for its channel, its band, its frame and its brightness.

Arrays are NumPy's or JAX's.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bssjax._model.algebra import least, namespace
from bssjax._structure import lapped, windows
from bssjax._structure.lapped import Coefficients, Signals

# By the number of axes: the profiles are linear in the log between these many knots, which are
# enough for a steep filter's edge, and for a fade.
BAND_KNOTS, FRAME_KNOTS = {1: (32,), 2: (8, 8)}, {1: (24,), 2: (5, 5)}
# The prior on a profile's steps is Gaussian up to this size and Laplace beyond, so that it favours
# a flat profile and still allows an edge.
_SMALL_STEP = 0.2
# In nats a coefficient, for each unit by which the log of the noise steps. The prior grows with
# the data, or in a long recording the noise would take up whatever the sources' prior misfits.
_STEP_COST, _PROHIBITIVE = 2e-3, 0.1
# In nats for each channel's coefficient: a colour, or a difference between channels, that gains
# less is put down to that misfit too. Pure noise gains that from a level that was a fifth off.
_LEAST_GAIN = 0.01
# In nats: a harmonic mean of a few squares falls this far short of their variance. And where steady
# sources may fill a band, its noise starts this far beneath them, as it is slow to come down.
_SHORTFALL, _HEAD_ROOM = 0.5, 1.25
# Logs of a share: one that the data have yet to show, and one that is ruled out.
SLIGHT, NONE = -3.0, -30.0


class Levels(NamedTuple):
    """Logs of factors, but for `photons`: the logit of the share that goes with brightness."""

    bands: Float[Any, " K"]
    frames: Float[Any, "*knots"]
    channels: Float[Any, " m"]
    photons: Float[Any, ""]
    # A source may have a floor of its own, as a picture has grain: this multiple of its noise.
    grain: Float[Any, " n"]


class Places(NamedTuple):
    """Where coefficients lie, from 0 to 1, and how bright each channel is there, with a mean of 1.
    The last axes broadcast."""

    band: Float[Any, "axes B"]
    frame: Float[Any, "axes B"]
    brightness: Float[Any, "m B"]


def _hats(position: Float[Any, "*shape"], count: int) -> Float[Any, "count ..."]:
    """Each knot's weight at each position."""
    knots = lapped.each(np.arange(count), position[None])
    return namespace(position).maximum(1 - abs(position[None] * (count - 1) - knots), 0)


def _grid_hats(position: Float[Any, "axes ..."], knots: dict[int, Any]) -> Float[Any, "knots ..."]:
    first, *other = map(_hats, position, knots[len(position)])
    return (first[:, None] * other[0][None]).reshape(-1, *first.shape[1:]) if other else first


def band_of(length: int, n_axes: int, dtype: np.dtype) -> Coefficients:
    """Each bin's position along each axis. In a signal it is the root of its frequency, which gives
    the low bands more knots. In a picture the knots are the middles of equal bands."""
    frequency, count = (np.indices((1, length) * n_axes)[1::2] + 0.5) / length, BAND_KNOTS[2][0]
    position = frequency**0.5 if n_axes == 1 else (frequency * count - 0.5) / (count - 1)
    return position.clip(0, 1).astype(dtype)


def log_colour(bands: Float[Any, "*rows K"], band: Float[Any, "axes ..."]) -> Any:
    return namespace(bands, band).tensordot(bands, _grid_hats(band, BAND_KNOTS), 1)


def log_drift(frames: Float[Any, "*knots"], frame: Float[Any, "axes ..."]) -> Any:
    return namespace(frames, frame).tensordot(frames.ravel(), _grid_hats(frame, FRAME_KNOTS), 1)


def photon_share(levels: Levels) -> Float[Any, ""]:
    return 1 / (1 + namespace(levels).exp(-levels.photons))


def noise_at(levels: Levels, places: Places) -> Float[Any, "m B"]:
    xp = namespace(levels, places)
    drift = log_drift(levels.frames - levels.frames.mean(), places.frame)
    shared = xp.exp(log_colour(levels.bands, places.band) + drift)
    lit = 1 + photon_share(levels) * (places.brightness - 1)
    return lapped.each(xp.exp(levels.channels), lit) * shared[None] * lit


def frame_places(position: Float[Any, "axes ..."], length: int) -> Coefficients:
    frames = lapped.in_frames(position, length)
    return frames.mean(lapped.bin_axes(frames), keepdims=True)


def find_exposure(signals: Signals, length: int) -> Float[Any, "2 m"]:
    """Each channel's darkest frame, and how far above that its frames are in the mean."""
    means = lapped.under_window(signals, length).reshape(len(signals), -1)
    dark = least(means, 1)
    return namespace(means).stack([dark, means.mean(1) - dark + np.finfo(means.dtype).eps])


def brightness(signals: Signals, length: int, exposure: Float[Any, "2 m"]) -> Coefficients:
    means = lapped.under_window(signals, length)
    dark, typical = (lapped.each(one, means) for one in exposure)
    return namespace(means).maximum(means - dark, 0) / typical


def deviation(logs: Coefficients, usable: Coefficients) -> Float[Any, ""]:
    """The standard deviation of a value for each frame, over the usable ones."""
    weights = usable.sum(lapped.bin_axes(usable), keepdims=True) / usable.sum()
    return ((logs - (logs * weights).sum()) ** 2 * weights).sum() ** 0.5


def steps_of(levels: Levels) -> Float[Any, " steps"]:
    """What the prior keeps small: the profiles' steps, and the channels' departures."""
    xp = namespace(levels)
    profiles = levels.bands.reshape(BAND_KNOTS[levels.frames.ndim]), levels.frames
    steps = [xp.diff(one, axis=axis).ravel() for one in profiles for axis in range(one.ndim)]
    return xp.concatenate([*steps, levels.channels])


def step_costs(levels: Levels, tied: Bool[Any, " 2"]) -> Float[Any, " steps"]:
    """The bands or the channels may be `tied`. A step between two bands costs in proportion to
    the bins near it."""
    xp, n_channels = namespace(levels, tied), len(levels.channels)
    count = BAND_KNOTS[levels.frames.ndim][0]
    bins = (2 * np.arange(count - 1) + 1) / (count - 1)
    if levels.frames.ndim == 2:
        bins = np.full(2 * count * (count - 1), 1 / count)
    bands = xp.where(tied[0], _PROHIBITIVE, _STEP_COST * bins)
    frames = xp.full(len(steps_of(levels)) - len(bins) - n_channels, _STEP_COST)
    channels = xp.where(tied[1], _PROHIBITIVE, xp.full(n_channels, _STEP_COST))
    return xp.concatenate([bands, frames, channels]).astype(levels.bands.dtype)


def tie_if_weak(
    levels: Levels, of_bands: Float[Any, "K K"], of_channels: Float[Any, "m m"], channels_too: bool
) -> tuple[Levels, Bool[Any, " 2"]]:
    """By Wald's test, from a coefficient's information on the bands and on the channels."""
    xp = namespace(levels)

    def test(logs: Any, information: Any) -> tuple[Any, Any]:
        weights = information.sum(0)
        level = weights @ logs / (weights.sum() + np.finfo(weights.dtype).tiny)
        gain = (logs - level) @ information @ (logs - level) / 2
        return level, gain < _LEAST_GAIN * len(levels.channels)

    (level, white), (shift, equal) = (
        test(levels.bands, of_bands),
        test(levels.channels, of_channels),
    )
    equal = equal & channels_too
    bands = xp.where(white, level, levels.bands) + xp.where(equal, shift, 0)
    channels = xp.where(equal, 0, levels.channels)
    return levels._replace(bands=bands, channels=channels), xp.stack([white, equal])


def step_sizes(levels: Levels) -> Float[Any, " steps"]:
    return (steps_of(levels) ** 2 + _SMALL_STEP**2) ** 0.5


def first_levels(
    powers: Coefficients, usable: Coefficients, places: Places, n_sources: int
) -> Levels:
    """From the power of sources over the noise's gain on them. Noise is at most the least of them,
    and a harmonic mean finds where that is quietest."""
    xp, n_axes = namespace(powers), powers.ndim // 2
    quiet = 1 / least(windows.around(powers, (1, 2) if n_axes == 1 else (1, 0)))[None]

    def profile(hats: Any, values: Any, axes: tuple[int, ...]) -> Any:
        sums, counts = ((one * usable).sum(axes, keepdims=True)[0] for one in (values, 1))
        # A knot with no coefficient near it gets the mean of all.
        hats = hats + 1e-3 / counts.sum()
        return xp.log(xp.tensordot(hats, counts, counts.ndim) / xp.tensordot(hats, sums, sums.ndim))

    band_hats, over_frames = _grid_hats(places.band, BAND_KNOTS), lapped.frame_axes(quiet)
    colour = xp.exp(log_colour(profile(band_hats, quiet, over_frames), places.band))[None]
    frames = profile(_grid_hats(places.frame, FRAME_KNOTS), quiet * colour, lapped.bin_axes(quiet))
    frames = frames - frames.mean()
    bands = profile(band_hats, quiet * xp.exp(log_drift(frames, places.frame))[None], over_frames)
    bands = xp.maximum(bands - _HEAD_ROOM, least(bands)) + _SHORTFALL
    frames = frames.reshape(FRAME_KNOTS[n_axes])
    channels = xp.zeros(len(places.brightness), bands.dtype)
    slight = (xp.full(shape, SLIGHT, bands.dtype) for shape in ((), n_sources))
    return Levels(bands, frames, channels, *slight)
