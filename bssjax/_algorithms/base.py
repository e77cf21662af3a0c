"""What the loop asks of an algorithm, and what it offers one."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int, Key

from bssjax._inference.any_prior import AnyPrior
from bssjax._inference.engines import ENGINES, Engine, choose_engine, exact_engine
from bssjax._inference.ep import Tables
from bssjax._inference.queries import describe
from bssjax._inference.results import Statistics, likelihood_gradient
from bssjax._inference.samples import Samples
from bssjax._inference.sites import Sites, last, site_schedule
from bssjax._model import noise as _noise
from bssjax._model.algebra import power
from bssjax._model.checks import check_choice
from bssjax._model.containers import Mixture, Model, Prior, source_moments
from bssjax._model.priors import log_prior

Estimate = tuple[Inexact[Array, "T n"], Int[Array, "T n"]]
EXPECTATIONS = (*ENGINES, "map", "point")


class Summed(NamedTuple):
    """A pass that the host has already made, at the model that the next step will ask about."""

    tables: Any
    sums: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """The data and the prior of a fit, as an algorithm sees them. `fit` makes it."""

    _samples: Samples | Summed
    prior: Prior
    # K, counted before tracing hid which weights are padding.
    _n_labels: int = field(metadata={"static": True})
    # In standard errors, a step so short that an algorithm may stop early; 0 or None forbids that.
    _negligible_step: Any = None

    @property
    def x(self) -> Inexact[Array, "T m"]:
        """The recording (T, m). An algorithm that needs only `statistics` also runs on shards."""
        return rows(self).x

    def statistics(self, model: Model, expectation: str = "auto") -> Statistics:
        """One pass over the data; see `bssjax.steps.statistics`."""
        check_choice("expectation", expectation, EXPECTATIONS)
        samples = rows(self)
        if expectation in ("map", "point"):
            point = expectation == "point"
            found = exact_engine(self._n_labels).statistics(model, samples, hard=True, point=point)
        else:
            found = engine(self, model, expectation).statistics(model, samples)
        return replace(found, _fixed_weights=samples.prior_data is not None)

    def log_posterior(self, statistics: Statistics) -> Float[Array, ""]:
        """The log-likelihood plus the log prior, at the model of the statistics."""
        return statistics.log_likelihood + log_prior(statistics.model, self.prior)


def rows(problem: Problem) -> Samples:
    if isinstance(problem._samples, Summed):
        raise TypeError("this algorithm needs the whole recording in memory")
    return problem._samples


def engine(problem: Problem, model: Model, expectation: str) -> Engine:
    return choose_engine(expectation, problem._n_labels, model.mixing.shape)


def with_prior(gradient: Model, model: Model, prior: Prior) -> Model:
    """A gradient of the log-likelihood as one of the log-posterior."""
    return jax.tree.map(jnp.add, gradient, jax.grad(log_prior)(model, prior))


def posterior_gradient(statistics: Statistics, prior: Prior) -> Model:
    return with_prior(likelihood_gradient(statistics), statistics.model, prior)


def statistics_and_sites(
    model: Model, problem: Problem, expectation: str
) -> tuple[Statistics, Sites]:
    """One pass, and the model's sites, which expectation propagation has found on its way."""
    chosen: Any = engine(problem, model, expectation)
    if isinstance(problem._samples, Summed):
        tables, sums = problem._samples
    else:
        tables = chosen.tabulate(model)
        sums = chosen.sum(tables, problem._samples)
    sites = tables.sites if isinstance(tables, Tables) else last(site_schedule(model))
    return chosen.assemble(model, tables, sums), sites


def soft_estimate(model: Model, problem: Problem, expectation: str) -> Estimate:
    is_mixture = isinstance(model.mixture, Mixture)
    chosen = engine(problem, model, expectation) if is_mixture else AnyPrior()
    found = describe(model, rows(problem), chosen, ("mean", "labels"))
    return found["mean"], found["labels"]


def hard_estimate(model: Model, problem: Problem) -> Estimate:
    exact = exact_engine(problem._n_labels)
    found = exact.describe(model, rows(problem), ("mean", "joint_labels"), hard=True)
    return found["mean"], found["joint_labels"]


class Step(NamedTuple):
    """One iteration's outcome: the new model, the state to carry, and the objective there.

    The fit has converged when `distance` is below `tol`; by default it is the relative change of
    the model. `stalled` stops a fit that cannot go on.
    """

    model: Model
    state: Any
    objective: Float[Array, ""]
    distance: Float[Array, ""] | None = None
    stalled: Bool[Array, ""] | bool = False


def relative_change(old: Model, new: Model) -> Float[Array, ""]:
    """The largest change of any parameter, each in units of the signal that it describes."""
    old, new = jax.lax.stop_gradient((old, new))
    change = jax.tree.map(lambda after, before: abs(after - before), new, old)
    _, var = source_moments(new.mixture)
    n_sensors = len(new.mixing)
    total = power(new.mixing) @ var + jnp.diagonal(_noise.covariance(new.noise_var, n_sensors)).real
    of_prior = change.mixture
    if isinstance(of_prior, Mixture):
        means, variances = (
            of_prior.means / jnp.sqrt(var)[:, None],
            of_prior.variances / var[:, None],
        )
        of_prior = Mixture(of_prior.weights, means, variances)
    parts = [
        change.mixing * jnp.sqrt(var[None] / total[:, None]),
        *jax.tree.leaves(of_prior),
        _noise.covariance(change.noise_var, n_sensors) / jnp.sqrt(jnp.outer(total, total)),
        change.offset / jnp.sqrt(total),
    ]
    # A source with no variance has no unit, and no change either.
    return jnp.nanmax(jnp.concatenate([part.ravel() for part in parts]))


class Algorithm:
    """The base of every algorithm. Subclass it as a frozen dataclass and write `step`."""

    def init(self, key: Key[Array, ""], model: Model, problem: Problem) -> Any:
        """The state for the first step: any pytree."""
        return None

    def step(self, key: Key[Array, ""], model: Model, state: Any, problem: Problem) -> Step:
        """One iteration, as a pure function."""
        raise NotImplementedError(f"{type(self).__name__} must define step")

    def estimate(self, model: Model, state: Any, problem: Problem) -> Estimate:
        """The sources and labels (T, n) of the result: by default, the posterior's."""
        return soft_estimate(model, problem, "auto")


class Stationary(Algorithm):
    """An algorithm that ends where a gradient vanishes, so that its end can be differentiated."""

    learn: tuple[str, ...]
    expectation: str

    def gradient(self, model: Model, problem: Problem) -> Model:
        if not isinstance(model.mixture, Mixture):
            gradient = AnyPrior().scores(model, rows(problem)).gradient
            return with_prior(gradient, model, problem.prior)
        return posterior_gradient(problem.statistics(model, self.expectation), problem.prior)
