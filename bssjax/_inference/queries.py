"""The public questions to a model: likelihood, posterior and posterior draws."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Inexact, Key

from bssjax._inference import conditional, ep
from bssjax._inference.any_prior import AnyPrior
from bssjax._inference.engines import ENGINES, Engine, choose_engine, count_labels
from bssjax._inference.exact import Exact
from bssjax._inference.prior_data import attach
from bssjax._inference.results import Posterior
from bssjax._inference.samples import Samples
from bssjax._model.algebra import n_parts, real_dtype
from bssjax._model.blurred import mixture_quantile as quantile
from bssjax._model.checks import (
    check_choice,
    check_count,
    check_data,
    check_key,
    check_model,
    check_width,
    numeric_array,
    require_mixture,
    working_dtype,
)
from bssjax._model.containers import Mixture, Model
from bssjax._runtime.tracing import compiled, is_traced

Data = Inexact[Array, "T m"] | Samples
LabelPrior = Float[Array, "T n q"] | None

# In standard deviations of the noise. From here on, float32 rounds x by 1e-4 of the noise.
_FAR_OFFSET = 1e3


def check_inputs(
    model: Model,
    x: Data,
    label_prior: LabelPrior = None,
    prior_data: Any = None,
    any_prior: bool = False,
) -> tuple[Model, Samples]:
    samples = x if isinstance(x, Samples) else Samples(check_data(x))
    model = check_model(model, samples.x.dtype, any_prior=any_prior)
    check_width(samples.x.shape, len(model.mixing))
    return attach(model, samples, label_prior, prior_data)


def check_query(
    model: Model,
    x: Data,
    label_prior: LabelPrior = None,
    prior_data: Any = None,
    any_prior: bool = False,
) -> tuple[Model, Samples]:
    """For answers that do not depend on the origin. A far offset is taken off before rounding."""
    if isinstance(model, Model) and not isinstance(x, Samples) and not is_traced((model, x)):
        wide, x = check_model(model, wide=True, any_prior=any_prior), numeric_array("x", x)
        noise = np.diag(wide.noise_var).real if wide.noise_var.ndim == 2 else wide.noise_var
        far = (abs(wide.offset) > _FAR_OFFSET * np.sqrt(noise)).any()
        if far and x.shape[1:] == wide.offset.shape and n_parts(x) >= n_parts(wide.offset):
            dtype, model = working_dtype(x), wide.replace(offset=0 * wide.offset)
            x = check_data(np.asarray(x) - wide.offset).astype(dtype)
    return check_inputs(model, x, label_prior, prior_data, any_prior)


def engine_for(model: Model, expectation: str) -> Engine | AnyPrior:
    if isinstance(model.mixture, Mixture):
        return choose_engine(expectation, count_labels(model.mixture), model.mixing.shape)
    check_choice("expectation", expectation, ENGINES)
    if expectation == "exact":
        require_mixture(model.mixture, 'expectation="exact"')
    return AnyPrior()


def log_likelihood(
    model: Model,
    x: Data,
    *,
    expectation: str = "auto",
    label_prior: LabelPrior = None,
    prior_data: Any = None,
) -> Float[Array, ""]:
    """sum_t log sum_z p(z) N(x_t; A m_z + offset, A diag(v_z) A' + R), for x of shape (T, m).

    `expectation` is "exact", "ep", or "auto" to choose by cost as `posterior` does.
    `label_prior` (T, n, q) holds each sample's own p(z_j = k), in place of the mixture's weights;
    a 0 rules a label out. Any other `SourcePrior` takes expectation propagation, and may have
    `prior_data`: arrays (T, ...) whose rows go to its `for_sample`.
    """
    model, samples = check_query(model, x, label_prior, prior_data, any_prior=True)
    return _log_likelihood(model, samples, engine_for(model, expectation))


@compiled("engine")
def _log_likelihood(model: Model, samples: Samples, engine: Engine | AnyPrior) -> Float[Array, ""]:
    if isinstance(engine, AnyPrior):
        return engine.log_likelihood(model, samples)
    return engine.statistics(model, samples).log_likelihood


def posterior(
    model: Model,
    x: Data,
    *,
    expectation: str = "auto",
    covariance: bool = False,
    probabilities: bool = False,
    interval: float | None = None,
    label_prior: LabelPrior = None,
    prior_data: Any = None,
) -> Posterior:
    """The sources' posterior p(s | x) = sum_z p(z | x) N(s; theta_xz, V_xz), for x of shape (T, m).

    `expectation` is "exact", "ep", or "auto" to choose by cost. `covariance` and `probabilities`
    add those fields of the result. `interval=0.9` adds `lower` and `upper`, the 5 % and 95 %
    quantiles of each source's posterior mixture. `label_prior` (T, n, q) replaces the mixture's
    weights for each sample. A `SourcePrior` that is no `Mixture` has no labels, and may have
    `prior_data`, as in `log_likelihood`.
    """
    if interval is not None and not is_traced(interval) and not 0 < interval < 1:
        raise ValueError(f"interval must be a probability between 0 and 1, not {interval!r}")
    model, samples = check_query(model, x, label_prior, prior_data, any_prior=True)
    engine = engine_for(model, expectation)
    if probabilities:
        require_mixture(model.mixture, "probabilities=True")
    wanted = ("mean", "var", "labels") + ("covariance",) * covariance
    found = describe(model, samples, engine, wanted + ("probabilities",) * probabilities)
    if interval is not None:
        found["lower"], found["upper"] = _interval(model, samples, engine, interval)
    return Posterior(expectation=engine.name, **found)


@compiled("engine", "wanted")
def describe(
    model: Model, samples: Samples, engine: Engine | AnyPrior, wanted: tuple[str, ...]
) -> dict[str, Any]:
    """Only the `wanted` fields of the posterior, so that the others cost nothing."""
    if isinstance(engine, AnyPrior):
        names = tuple(name for name in wanted if name != "labels")
        return dict.fromkeys(wanted) | engine.describe(model, samples, names)
    names = tuple({"probabilities" if name == "labels" else name: None for name in wanted})
    found = engine.describe(model, samples, names)
    if "labels" in wanted:
        found["labels"] = found["probabilities"].argmax(-1).astype(jnp.int32)
    return {name: found[name] for name in wanted}


@compiled("engine")
def _interval(
    model: Model, samples: Samples, engine: Engine | AnyPrior, mass: float
) -> list[Array]:
    dtype = real_dtype(samples.x.dtype)
    levels = [jnp.full((1, 1), (1 + side * mass) / 2, dtype) for side in (-1, 1)]
    if isinstance(engine, AnyPrior):
        return engine.quantiles(model, samples, levels)
    return engine.marginals(model, samples, lambda *law: [quantile(at, *law) for at in levels])


def sample_posterior(
    key: Key[Array, ""],
    model: Model,
    x: Data,
    n_draws: int = 1,
    *,
    expectation: str = "auto",
    label_prior: LabelPrior = None,
    prior_data: Any = None,
) -> Inexact[Array, "draws T n"]:
    """Draws of the sources from p(s | x), of shape (n_draws, T, n), for x of shape (T, m).

    The exact engine draws z from p(z | x), then s from N(theta_xz, V_xz). Expectation propagation
    joins each source's posterior mixture to the others' by a Gaussian copula; complex sources draw
    their labels apart. `label_prior` (T, n, q) replaces the mixture's weights for each sample.
    """
    model, samples = check_query(model, x, label_prior, prior_data, any_prior=True)
    engine = engine_for(model, expectation)
    return _draws(check_key(key), model, samples, engine, check_count("n_draws", n_draws))


@compiled("engine", "n_draws")
def _draws(
    key: Key[Array, ""], model: Model, samples: Samples, engine: Engine | AnyPrior, n_draws: int
) -> Inexact[Array, "draws T n"]:
    shape, dtype = (len(samples.x), model.mixing.shape[1]), samples.x.dtype

    def draw(key: Key[Array, ""]) -> Float[Array, "T n"]:
        label_key, value_key = jax.random.split(key)
        if isinstance(engine, AnyPrior):
            return engine.draw(model, samples, jax.random.normal(value_key, shape, dtype))
        if isinstance(engine, Exact):
            labels = engine.draw_labels(model, samples, label_key)
            return conditional.draw_given_labels(value_key, model, samples, labels)
        if n_parts(dtype) == 2:
            values, axes = jnp.linalg.eigh(ep.posterior_correlation(model))
            root = axes * jnp.sqrt(jnp.maximum(values, 0))[None]
            normal = jax.random.normal(value_key, shape, dtype) @ root.T
            uniform = jax.random.uniform(label_key, shape, real_dtype(dtype))
            return engine.marginals(model, samples, _from_mixture, uniform, normal)
        normal = jax.random.multivariate_normal(
            value_key,
            jnp.zeros(shape[1], dtype),
            ep.posterior_correlation(model),
            shape[:1],
            dtype,
            "svd",
        )
        return engine.marginals(
            model, samples, lambda w, mean, var, level: quantile(level, w, mean, var), ndtr(normal)
        )

    return jax.lax.map(draw, jax.random.split(key, n_draws))


def _from_mixture(
    weights: Array, means: Array, variances: Array, uniform: Array, normal: Array
) -> Inexact[Array, "n B"]:
    edges = jnp.cumsum(weights, 0)
    label = (uniform[None] * edges[-1:] >= edges[:-1]).sum(0, keepdims=True)
    return jnp.take_along_axis(means + jnp.sqrt(variances) * normal[None], label, 0)[0]
