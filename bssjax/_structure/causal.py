"""The sources' prior: a coefficient's variance follows the power of those before it."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bssjax._model.algebra import namespace
from bssjax._model.containers import Mixture
from bssjax._model.source_prior import SourcePrior
from bssjax._structure import lapped, windows
from bssjax._structure.lapped import Coefficients

# By the number of axes: the windows of earlier neighbours, by their reach in frames and in bins.
_NEAR: dict[int, list[windows.Reach]] = {
    1: [(1, 1), (2, 6), (8, 0), (0, 2)],
    2: [(1, 0), (0, 1), (1, 1)],
}
# The frame so far, and the frames just before it.
_ENVELOPES: list[windows.Reach] = [(0, None), (1, None)]
# In coefficients: what an empty window holds of the bin's mean.
_LEAST_COUNT = 1e-3


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CausalPrior(SourcePrior):
    """s_j ~ sum_k softmax(logits_j)_k N(0, exp(log_scales_jk + slopes_j . features_j))."""

    slopes: Float[Array, "n F"]
    log_scales: Float[Array, "n q"]
    logits: Float[Array, "n q"]

    def for_sample(self, data: Float[Array, "n F *B"]) -> Mixture:
        """From a coefficient's features, or a block's with time last."""
        room = (..., *[None] * (data.ndim - 2))
        predicted = jnp.exp(jnp.einsum("nf,nf...->n...", self.slopes, data))
        weights, scales = jax.nn.softmax(self.logits, 1)[room], jnp.exp(self.log_scales)[room]
        return Mixture(weights, jnp.zeros_like(weights), scales * predicted[:, None])


def typical_prior(n_sources: int, n_axes: int) -> CausalPrior:
    """For sources of unit variance: mostly the neighbours' power, with a rare, much wider Gaussian
    for an onset. It is the start, and the centre of a weak prior."""
    near = len(_NEAR[n_axes])
    fields = [0.8 / near] * near + [0.2, 0, 1], [-2.0, 0, 2], [0, 0, -2.5]
    tiled: Any = [np.tile(field, (n_sources, 1)) for field in fields]
    return CausalPrior(*tiled)


def find_features(powers: Coefficients, usable: Coefficients) -> Float[Any, "n F *frames_and_bins"]:
    """Logs of mean powers: of earlier neighbours over the bin's, and last of the bin itself."""
    xp = namespace(powers)
    mean = (powers * usable).reshape(len(powers), -1).sum(1) / usable.sum()
    powers = powers / lapped.each(mean, powers) + np.finfo(np.float32).eps ** 2
    spectrum = windows.of_other_frames(powers, usable)

    def earlier(values: Coefficients, reach: windows.Reach, otherwise: Any) -> Coefficients:
        total = windows.earlier(values * usable, reach) + _LEAST_COUNT * otherwise
        return total / (windows.earlier(usable, reach) + _LEAST_COUNT) / otherwise

    ratios = [earlier(powers, reach, spectrum) for reach in _NEAR[powers.ndim // 2]]
    ratios += [earlier(powers / spectrum, reach, 1) for reach in _ENVELOPES]
    return xp.log(xp.stack([*ratios, spectrum], 1))


def typical_variances(powers: Coefficients, usable: Coefficients) -> Coefficients:
    """What the `typical_prior` predicts, up to a factor for each source."""
    slopes = typical_prior(1, powers.ndim // 2).slopes[0].astype(powers.dtype)
    return np.exp(np.tensordot(slopes, find_features(powers, usable), (0, 1)))
