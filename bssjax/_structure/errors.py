"""Error bars from the objective's curvature, or from the scatter of its slope over stretches of the
recording if that gives more, as it does where the model is not quite true."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from bssjax._model.algebra import namespace
from bssjax._stages.channels import widen
from bssjax._structure import levels
from bssjax._structure.likelihood import Parameters
from bssjax._structure.run import Curvature, Ended, places_of_levels

# In radians. A rotation with a larger standard error is not fixed by a fit at all, as what
# curvature there is comes from priors that were fitted to chance.
UNRESOLVED = 0.1
# Each bin's mean power is an estimate, whose errors make like spectra look unlike. That passes for
# this much information on a pair's rotation, for each bin.
_CHANCE = 4


def find_crosstalk(ended: Ended, curvature: Curvature, n_bins: int) -> Float[Any, "n n"]:
    """The variance of each entry of a relative error in A, for sources of unit variance."""
    xp, mixing, root = namespace(ended), ended.parameters.mixing, ended.root
    norms = xp.linalg.norm(mixing, axis=0, keepdims=True)
    steps = root[:, : mixing.size].reshape(-1, *mixing.shape) / norms[None]
    steps = xp.linalg.pinv(mixing / norms) @ steps
    shifts = xp.tensordot(_centred(curvature) @ root.T / ended.count, steps, 1)
    bound, sandwich = (steps**2).sum(0) / ended.count, (shifts**2).sum(0)
    real = 1 - _CHANCE * n_bins * xp.minimum(bound, bound.T)
    return xp.maximum(bound, sandwich) / xp.maximum(real, UNRESOLVED) ** 2


def noise_error(
    found: Parameters,
    free: Parameters,
    curvature: Curvature,
    count: Any,
    band: Float[Any, "axes bins"],
) -> Float[Any, " m"]:
    """The standard error of the log of each channel's mean noise. A run's own `root` is damped, and
    would make a noise that the data leave open look known."""
    xp, found, curvature = namespace(found), widen(found), widen(curvature)
    hats = levels.log_colour(xp.eye(len(found.levels.bands), dtype=band.dtype), band)
    colour, (bands, channels) = xp.exp(found.levels.bands @ hats), places_of_levels(found)
    learnt = xp.concatenate([xp.ravel(leaf) for leaf in jax.tree.leaves(free)])
    identity = xp.eye(len(learnt), dtype=colour.dtype)
    slopes = identity[:, channels] + identity[:, bands] @ (hats @ colour / colour.sum())[:, None]
    information = curvature.information * count + curvature.of_prior
    scale = learnt / xp.sqrt(information.diagonal() + 1 - learnt)
    ridge = xp.diag(1 - learnt + 100 * np.finfo(band.dtype).eps)
    system, scale = information * xp.outer(scale, scale) + ridge, scale[:, None]
    change = scale * xp.linalg.solve(system, scale * slopes)
    sandwich = ((_centred(curvature) @ change) ** 2).sum(0)
    return xp.sqrt(xp.maximum((slopes * change).sum(0), sandwich))


def _centred(curvature: Curvature) -> Float[Any, "stretches P"]:
    return curvature.scores - curvature.scores.mean(0, keepdims=True)
