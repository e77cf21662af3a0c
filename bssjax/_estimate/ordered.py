"""The structure's stages in a row, on a traced recording z (*extent, m) of zero mean."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from bssjax._model.containers import Model
from bssjax._runtime.tracing import each
from bssjax._structure import denoise, lapped
from bssjax._structure.backend import Traced
from bssjax._structure.findings import Structured
from bssjax._structure.stage import Ordered
from bssjax._structure.sweep import hear

# Along each axis. Fewer leave a bin nothing to be compared with.
_FEWEST_FRAMES = 4


def check_frame(frame: Any, extent: tuple[int, ...]) -> int:
    if isinstance(frame, bool) or not isinstance(frame, int | np.integer) or frame < 4 or frame % 4:
        raise ValueError(
            f"structure needs a frame length that is a multiple of 4, not frame={frame!r}: "
            "separate(x, structure=...) names one that suits your recordings"
        )
    if min(extent) < _FEWEST_FRAMES * frame:
        raise ValueError(
            f"x, of extent {extent}, is too short for {_FEWEST_FRAMES} frames of {frame}"
        )
    return int(frame)


def whole_frames(key: Key[Array, ""], z: Float[Array, "*extent m"], frame: int) -> Ordered:
    """The middle of the recording, as far as it fills frames."""
    extent = z.shape[:-1]
    indices = [np.arange(size // frame * frame) + size % frame // 2 for size in extent]
    signals = jnp.moveaxis(z, -1, 0)[:, *(slice(one[0], one[-1] + 1) for one in indices)]
    position = jnp.asarray(denoise.as_position(indices, extent, z.dtype))
    uniform = jax.random.uniform(key, signals.shape, z.dtype)
    return Ordered(signals, jnp.zeros_like(signals[:1]), position, uniform)


def infer_in_order(
    model: Model, found: Structured, ordered: Ordered, z: Float[Array, "*extent m"]
) -> dict[str, Array]:
    """The sources' "mean", "var" and "labels", with a row for each sample."""
    (projection, heard), extent, backend = hear(model), z.shape[:-1], Traced()
    learnt = denoise.learn_neighbours(found, model.mixture, projection, heard, ordered, backend)
    denoiser = denoise.Denoiser(heard, model.mixture, learnt, found.variation, backend)
    indices = [denoise.with_margins(0, size, size, learnt.length, len(extent)) for size in extent]
    signals = jnp.moveaxis(z[np.ix_(*indices)], -1, 0)
    fields = found.variation.fields(signals, denoise.as_position(indices, extent, z.dtype))
    y, shifts = lapped.mix(projection, signals), np.array(denoise.SHIFTS[len(extent)])
    mean, var, labels = each(jnp, lambda by: denoiser.under_shift(y, fields, by, True), shifts)
    margin = denoise.MARGINS[len(extent)] * learnt.length
    inner = tuple(slice(margin, margin + size) for size in extent)
    parts = {"mean": mean.mean(0), "var": var.mean(0), "labels": labels[0].astype(jnp.int32)}
    return {name: lapped.as_rows(one[:, *inner], extent) for name, one in parts.items()}
