"""The posterior of a model's parameters, as a density on free coordinates."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from bssjax._algorithms.base import Problem
from bssjax._inference.any_prior import AnyPrior
from bssjax._inference.engines import Engine
from bssjax._inference.queries import Data, LabelPrior, check_inputs, engine_for
from bssjax._inference.results import likelihood_gradient
from bssjax._inference.samples import Samples
from bssjax._loop.implicit import count_samples
from bssjax._model.algebra import n_parts
from bssjax._model.checks import check_learn, check_learnt_prior
from bssjax._model.containers import PARAMETERS, Model, Prior
from bssjax._model.exponentials import Exponentials
from bssjax._model.priors import ModelPrior
from bssjax._posterior.coordinates import Chart, Vector, count_coordinates, find_chart, locate
from bssjax._posterior.gauge import Gauge, align, find_gauge, log_pins
from bssjax._posterior.prior import check_model_prior, log_model_prior, with_defaults
from bssjax._runtime.tracing import compiled, precise

# Under this prior the sites swing between no modes, and the evidence settles sooner.
_EXPONENTIAL_SWEEPS = 6
# The preconditioner holds arrays of this size cubed.
_MOST_CHANNELS = 512


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Target:
    """The checked arguments of `model_density`."""

    start: Model
    samples: Samples
    prior: ModelPrior
    learn: tuple[str, ...] = field(metadata={"static": True})
    engine: Engine | AnyPrior = field(metadata={"static": True})

    @property
    def size(self) -> int:
        return count_coordinates(self.start, self.learn)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class ModelDensity:
    """The posterior of a model on `size` real coordinates without bounds, for any sampler.

    Near 0 is the model that `model_density` was given, and a step of 1 is about a standard error.
    """

    _target: Target  # with the prior's defaults
    _chart: Chart
    _gauge: Gauge

    @property
    def size(self) -> int:
        """P, the number of coordinates."""
        return self._target.size

    def log_density(self, vector: Vector) -> Float[Array, ""]:
        """log p(x | model) + log p(model) + log |Jacobian| at a `vector` (P,), up to a constant."""
        return _log_density(self, self._checked(vector))

    def to_model(self, vector: Vector) -> Model:
        """The model at a `vector` (P,), in the scale, sign, phase and order of the given one."""
        return _to_model(self, self._checked(vector))

    def _checked(self, vector: Any) -> Vector:
        if jnp.shape(vector) != (self.size,):
            raise ValueError(f"expected a vector ({self.size},), not {jnp.shape(vector)}: use vmap")
        return jnp.asarray(vector, self._chart.n_values.dtype)

    def __repr__(self) -> str:
        return f"<ModelDensity on {self.size} coordinates>"


def model_density(
    model: Model,
    x: Data,
    prior: Prior | None = None,
    *,
    learn: Iterable[str] = PARAMETERS,
    expectation: str = "auto",
    label_prior: LabelPrior = None,
    prior_data: Any = None,
) -> ModelDensity:
    """The density that `sample_models` draws from, for x (T, m), with the same arguments.

    It needs no blackjax. It works under `jit` and `vmap`, and has derivatives in its coordinates.
    """
    return find_density(check_target(model, x, prior, learn, expectation, label_prior, prior_data))


def check_target(
    model: Model,
    x: Data,
    prior: Prior | None,
    learn: Iterable[str],
    expectation: str,
    label_prior: LabelPrior = None,
    prior_data: Any = None,
) -> Target:
    learn = check_learn(learn)
    model, samples = check_inputs(model, x, label_prior, prior_data, any_prior=True)
    if label_prior is not None:
        learn = tuple(name for name in learn if name != "weights")
    if not learn:
        raise ValueError("learn is empty, so there is nothing to draw")
    check_learnt_prior(model.mixture, learn)
    if model.noise_var.ndim == 2 and "noise" in learn:
        raise ValueError(
            'a full noise covariance cannot be drawn: leave "noise" out of learn, or start from '
            "its diagonal"
        )
    if len(model.mixing) > _MOST_CHANNELS:
        raise ValueError(f"x has {len(model.mixing)} channels, and the limit is {_MOST_CHANNELS}")
    prior = check_model_prior(prior, model)
    engine = engine_for(model, expectation)
    if isinstance(model.mixture, Exponentials):
        engine = AnyPrior(_EXPONENTIAL_SWEEPS)
    return Target(model, samples, prior, learn, engine)


@compiled()
def find_density(target: Target) -> ModelDensity:
    start, samples, learn = target.start, target.samples, target.learn
    problem = Problem(samples, Prior(target.prior.mixing_mean, target.prior.mixing_var), 0)
    chart = find_chart(start, problem, count_samples(problem) * n_parts(start.mixing), learn)
    whole = Target(
        start, samples, with_defaults(target.prior, start, samples, learn), learn, target.engine
    )
    return ModelDensity(whole, chart, find_gauge(start, target.prior, learn))


@compiled()
def _log_density(density: ModelDensity, vector: Vector) -> Float[Array, ""]:
    target, chart = density._target, density._chart
    model, log_jacobian = locate(chart, vector, target.learn)
    total = log_jacobian + log_model_prior(model, target.start, target.prior, target.learn)
    total += log_pins(model, target.start, density._gauge, chart.n_values)
    return total + _log_likelihood(target.engine, model, target.samples)


@compiled()
def _to_model(density: ModelDensity, vector: Vector) -> Model:
    model, _ = locate(density._chart, vector, density._target.learn)
    return align(model, density._target.start, density._gauge)


def _with_gradient(
    engine: Engine | AnyPrior, model: Model, samples: Samples
) -> tuple[Array, Model]:
    if isinstance(engine, AnyPrior):
        scores = engine.scores(model, samples)
        return scores.log_likelihood, scores.gradient
    statistics = engine.statistics(model, samples)
    return statistics.log_likelihood, likelihood_gradient(statistics)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_likelihood(engine: Engine | AnyPrior, model: Model, samples: Samples) -> Float[Array, ""]:
    """One pass gives the gradient in the model too, which is cheaper than differentiating it."""
    return _with_gradient(engine, model, samples)[0]


@functools.partial(_log_likelihood.defjvp, symbolic_zeros=True)
@precise
def _log_likelihood_jvp(engine: Engine | AnyPrior, primals: tuple, tangents: tuple) -> tuple:
    if not all(isinstance(change, SymbolicZero) for change in jax.tree.leaves(tangents[1])):
        raise TypeError("this density has derivatives in its coordinates, and not in the data")
    total, gradient = _with_gradient(engine, *primals)
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangents[0]), strict=True)
    moving = [(slope, change) for slope, change in pairs if not isinstance(change, SymbolicZero)]
    return total, sum((slope * change).real.sum() for slope, change in moving)
