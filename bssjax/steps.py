"""The single steps of the algorithms, for building your own.

All are pure and compiled, and work under `jit`, `vmap` and `grad`. Data are (T, m). An update
ignores the names in `learn` that are not its own, so one tuple can serve them all. A
`label_prior` (T, n, q) replaces the mixture's weights for each sample.
"""

from collections.abc import Iterable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int, Key

from bssjax._algorithms import updates
from bssjax._algorithms.base import EXPECTATIONS, Algorithm, Problem, Step, hard_estimate
from bssjax._inference.conditional import given_labels, given_sources
from bssjax._inference.conditional import update_sources as update_each_source
from bssjax._inference.engines import count_labels
from bssjax._inference.queries import Data, LabelPrior, check_inputs
from bssjax._inference.results import Statistics
from bssjax._inference.samples import Samples
from bssjax._model import checks
from bssjax._model.containers import Mixture, Model, Prior
from bssjax._runtime.tracing import compiled, is_traced

__all__ = [
    "Algorithm",
    "Problem",
    "Statistics",
    "Step",
    "classify",
    "conditional",
    "known_statistics",
    "statistics",
    "update_classes",
    "update_mixing",
    "update_mixture",
    "update_sensors",
    "update_sources",
]

_classify = compiled()(lambda model, problem: hard_estimate(model, problem)[1])
_conditional = compiled()(given_labels)
_statistics = compiled("expectation")(Problem.statistics)
_known_statistics = compiled()(given_sources)
_update_sources = compiled()(update_each_source)
_update_mixing = compiled()(updates.update_mixing)
_update_mixture = compiled("learn")(updates.update_mixture)
_update_sensors = compiled("learn")(updates.update_sensors)


def _pose(model: Model, x: Data, label_prior: LabelPrior) -> tuple[Model, Problem]:
    model, samples = check_inputs(model, x, label_prior)
    return model, Problem(samples, Prior(), count_labels(model.mixture))


def _check_per_source(name: str, values: Array, model: Model, samples: Samples) -> None:
    if np.shape(values) != (shape := (len(samples.x), model.mixing.shape[1])):
        raise ValueError(f"{name} must be (samples, sources), here {shape}, not {np.shape(values)}")


def _check_sources(
    model: Model, x: Data, sources: Array, label_prior: LabelPrior
) -> tuple[Model, Samples, Array]:
    model, samples = check_inputs(model, x, label_prior)
    _check_per_source("sources", sources, model, samples)
    sources = checks.check_data(sources, "sources")
    return model, samples, checks.cast_array("sources", sources, samples.x.dtype)


def _at_given_model(found: Statistics, model: Model, label_prior: LabelPrior) -> Statistics:
    """With the caller's weights, in place of the label prior's mean."""
    if label_prior is None:
        return found
    model = checks.check_model(model, found.model.mixing.dtype)
    return replace(found, model=model, _fixed_weights=True)


def classify(model: Model, x: Data, *, label_prior: LabelPrior = None) -> Int[Array, "T n"]:
    """The most probable label vectors (T, n): argmax_z p(z) N(x; A m_z, A Gamma_z A' + R)."""
    return _classify(*_pose(model, x, label_prior))


def conditional(
    model: Model, x: Data, labels: Int[Array, "T n"]
) -> tuple[Inexact[Array, "T n"], Inexact[Array, "T n n"]]:
    """The sources' posterior mean (T, n) and covariance (T, n, n) given their labels (T, n).

    theta_xz = m_z + Gamma_z A' R_z (x - A m_z) and V_xz = Gamma_z - Gamma_z A' R_z A Gamma_z,
    with R_z = inv(A Gamma_z A' + R).
    """
    model, samples = check_inputs(model, x)
    _check_per_source("labels", labels, model, samples)
    n_gaussians = model.mixture.weights.shape[1]
    if not is_traced(labels) and not np.isin(labels, range(n_gaussians)).all():
        raise ValueError(f"labels must be whole numbers from 0 to {n_gaussians - 1}")
    return _conditional(model, samples, jnp.asarray(labels))


def statistics(
    model: Model, x: Data, expectation: str = "auto", *, label_prior: LabelPrior = None
) -> Statistics:
    """One pass over x: the sums that the updates need.

    `expectation` is "exact", "ep" or "auto" for the whole posterior; "map" for the posterior
    given the most probable label vector (section V); or "point" to take theta_xz at that label
    for the true sources, in the sums that A and the offset need (section III).
    """
    checks.check_choice("expectation", expectation, EXPECTATIONS)
    posed, problem = _pose(model, x, label_prior)
    return _at_given_model(_statistics(problem, posed, expectation), model, label_prior)


def known_statistics(
    model: Model, x: Data, sources: Inexact[Array, "T n"], *, label_prior: LabelPrior = None
) -> Statistics:
    """The statistics when the sources (T, n) are known. Their log-likelihood is log p(x, s)."""
    found = _known_statistics(*_check_sources(model, x, sources, label_prior))
    return _at_given_model(found, model, label_prior)


def update_sources(
    model: Model, x: Data, sources: Inexact[Array, "T n"], *, label_prior: LabelPrior = None
) -> tuple[Inexact[Array, "T n"], Int[Array, "T n"]]:
    """Section II: new sources and labels (T, n), each source in turn given the others.

    A source goes to the mean m' of the posterior Gaussian with the largest alpha' / sigma'.
    """
    return _update_sources(*_check_sources(model, x, sources, label_prior))


def update_mixing(statistics: Statistics, prior: Prior | None = None) -> Inexact[Array, "m n"]:
    """The A (m, n) with inv(R) sum E[(x - offset - A s) s'] = (A - mixing_mean) / mixing_var.

    With `known_statistics` this identifies A from known sources, whatever A they were taken at.
    """
    return _update_mixing(statistics, checks.check_prior(prior, statistics.model))


def update_sensors(
    statistics: Statistics,
    prior: Prior | None = None,
    learn: Iterable[str] = ("mixing", "offset", "noise"),
) -> Model:
    """The model with A updated, then the offset to mean E[x - A s], then R to mean E[e e']."""
    prior = checks.check_prior(prior, statistics.model)
    return _update_sensors(statistics, prior, checks.check_learn(learn))


def update_mixture(
    statistics: Statistics,
    prior: Prior | None = None,
    learn: Iterable[str] = ("means", "variances"),
) -> Mixture:
    """Section V's update. With N = sum p(z_j = k) and sums weighted by the same,

    m = sum E[s] / N,  v = (2 beta + sum E[(s - m)^2]) / (N + 2 (alpha - 1)),  w = N / T.

    Complex data have 1 for each 2. Statistics under a `label_prior` leave the weights alone.
    """
    prior = checks.check_prior(prior, statistics.model)
    return _update_mixture(statistics, prior, checks.check_learn(learn))


def update_classes(
    key: Key[Array, ""],
    model: Model,
    x: Data,
    sources: Inexact[Array, "T n"],
    prior: Prior | None = None,
    learn: Iterable[str] = ("means", "variances"),
    variance_prior: str = "component",
    *,
    label_prior: LabelPrior = None,
) -> Mixture:
    """Section IV's update: classify each source given the other `sources` (T, n), then set

    m = mean of m_j(t) in the class,  1/v = (alpha - 1 + T_z/2) / (beta + sum (m_j(t) - m)^2 / 4).

    `key` breaks ties. With `variance_prior="total"` the 4 is a 2, and the result is
    1 / (v + sigma_j^2). An empty class keeps its mean.
    """
    checks.check_choice("variance_prior", variance_prior, ("component", "total"))
    posed, samples, sources = _check_sources(model, x, sources, label_prior)
    prior, learn = checks.check_prior(prior, posed), checks.check_learn(learn)
    key = checks.check_key(key)
    found = _update_classes(key, posed, samples, sources, prior, learn, variance_prior)
    if label_prior is None:
        return found
    return found.replace(weights=checks.check_model(model, sources.dtype).mixture.weights)


_update_classes = compiled("learn", "variance_prior")(updates.update_classes)
