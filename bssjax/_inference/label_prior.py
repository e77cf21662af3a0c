"""A prior on each sample's labels, in place of the mixture's weights.

The engines get a model whose weights are that prior's mean, which is what their scales and sites
should suit, and samples that carry the log of the prior over those weights.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bssjax._inference.samples import Samples, place
from bssjax._model.checks import check_label_prior, numeric_array
from bssjax._model.containers import Model, log_weights, with_weights
from bssjax._runtime.tracing import compiled, is_traced


def apply_label_prior(model: Model, samples: Samples, label_prior: Any) -> tuple[Model, Samples]:
    """For a checked model. With shards, `label_prior` is for this process's rows."""
    label_prior = numeric_array("label_prior", label_prior)
    label_prior = check_label_prior(label_prior, _count_rows(samples, label_prior), model)
    if samples.mesh is not None:
        room = (0, _local_rows(samples) - len(label_prior)), (0, 0), (0, 0)
        if not is_traced(label_prior):
            label_prior = place(np.pad(label_prior, room, "edge"), samples.mesh)
        elif samples.mesh.is_multi_process:
            raise ValueError("across processes, label_prior cannot be traced")
        else:
            label_prior = jnp.pad(label_prior, room, "edge")
    weights, log_ratio = _split(label_prior, samples.weights)
    return with_weights(model, weights), replace(samples, log_ratio=log_ratio)


def _local_rows(samples: Samples) -> int:
    mesh: Any = samples.mesh
    return len(samples.x) * len(mesh.local_devices) // mesh.size


def _count_rows(samples: Samples, label_prior: Array) -> int:
    """The rows that this process gave. Traced shards hide them, but not how many there can be."""
    if samples.mesh is None or samples.weights is None:
        return len(samples.x)
    if not is_traced(samples.weights):
        return sum(int(np.sum(np.asarray(one.data))) for one in samples.weights.addressable_shards)
    most = _local_rows(samples)
    return int(np.clip(len(label_prior), most - samples.mesh.size + 1, most))


@compiled()
def _split(
    label_prior: Float[Array, "T n q"], counted: Float[Array, " T"] | None
) -> tuple[Float[Array, "n q"], Float[Array, "T n q"]]:
    weights = jnp.average(label_prior, 0, counted)
    return weights, log_weights(label_prior) - log_weights(weights)[None]
