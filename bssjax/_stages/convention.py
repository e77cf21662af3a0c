"""The scale, sign and order that learnt sources are given."""

from typing import Any

import jax
from jaxtyping import Float

from bssjax._model.algebra import namespace, phase, power
from bssjax._model.containers import Model, Prior, source_moments
from bssjax._stages.channels import Array
from bssjax._stages.ica import leading_entries


def source_power(model: Model) -> Float[Array, " n"]:
    return power(model.mixing).sum(0) * source_moments(model.mixture)[1]


def find_convention(model: Model, prior: Prior) -> tuple[Any, Any, Any]:
    """The shift and the signed scale for `rescale`, and then the order, (n,) each. They give zero
    mean, unit variance, a positive largest entry and falling power, where the prior allows."""
    xp, (mean, var) = namespace(model), source_moments(model.mixture)
    scale = xp.ones_like(var) if jax.tree.leaves(prior) else xp.sqrt(var)
    is_free = prior.mixing_var is None or (prior.mixing_mean == 0).all()
    scale = scale * xp.where(is_free, phase(leading_entries(model.mixing)).conj(), 1)
    order = xp.argsort(-source_power(model) * is_free, stable=True)
    return mean, scale, order
