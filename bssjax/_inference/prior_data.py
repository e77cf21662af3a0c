"""A source prior that varies with the sample, through data that ride beside x.

A `label_prior` is the `Mixture`'s case. The engines get a model whose weights are its mean, which
is what their scales and sites should suit, and for data the log of the prior over those weights.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bssjax._inference.samples import Samples, place
from bssjax._model.algebra import real_dtype
from bssjax._model.checks import check_label_prior, numeric_array, require_mixture
from bssjax._model.containers import Mixture, Model, log_weights, with_weights
from bssjax._runtime.tracing import compiled, is_traced


def attach(
    model: Model, samples: Samples, label_prior: Any, prior_data: Any
) -> tuple[Model, Samples]:
    """For a checked model. With shards, the data are for this process's rows."""
    if prior_data is not None and isinstance(model.mixture, Mixture):
        raise ValueError("a Mixture takes its data for each sample as label_prior, not prior_data")
    if label_prior is not None:
        require_mixture(model.mixture, "label_prior")
        label_prior = numeric_array("label_prior", label_prior)
        label_prior = check_label_prior(label_prior, _count_rows(samples, label_prior), model)
        weights, log_ratio = _split(_lay_out(label_prior, samples), samples.weights)
        return with_weights(model, weights), replace(samples, prior_data=log_ratio)
    if prior_data is None:
        return model, samples

    def check(rows: Any) -> Array:
        rows = numeric_array("prior_data", rows)
        if not rows.ndim or len(rows) != _count_rows(samples, rows):
            raise ValueError(f"prior_data must have a row for each sample, but is {rows.shape}")
        if jnp.issubdtype(rows.dtype, jnp.floating):
            rows = rows.astype(real_dtype(samples.x.dtype))
        return _lay_out(rows, samples)

    data = jax.tree.map(check, prior_data, is_leaf=lambda node: isinstance(node, list))
    return model, replace(samples, prior_data=data)


def _lay_out(rows: Any, samples: Samples) -> Array:
    """Padded and split over devices as x is."""
    if samples.mesh is None:
        return rows
    room = [(0, _local_rows(samples) - len(rows))] + [(0, 0)] * (rows.ndim - 1)
    if not is_traced(rows):
        return place(np.pad(rows, room, "edge"), samples.mesh)
    if samples.mesh.is_multi_process:
        raise ValueError("across processes, label_prior and prior_data cannot be traced")
    return jnp.pad(rows, room, "edge")


def _local_rows(samples: Samples) -> int:
    mesh: Any = samples.mesh
    return len(samples.x) * len(mesh.local_devices) // mesh.size


def _count_rows(samples: Samples, rows: Array) -> int:
    """The rows that this process gave. Traced shards hide them, but not how many there can be."""
    if samples.mesh is None or samples.weights is None:
        return len(samples.x)
    if not is_traced(samples.weights):
        return sum(int(np.sum(np.asarray(one.data))) for one in samples.weights.addressable_shards)
    most = _local_rows(samples)
    return int(np.clip(len(rows), most - samples.mesh.size + 1, most))


@compiled()
def _split(
    label_prior: Float[Array, "T n q"], counted: Float[Array, " T"] | None
) -> tuple[Float[Array, "n q"], Float[Array, "T n q"]]:
    weights = jnp.average(label_prior, 0, counted)
    return weights, log_weights(label_prior) - log_weights(weights)[None]
