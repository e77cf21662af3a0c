"""A finished fit as the user gets it: warnings, units, scale, sign and order."""

import math
from collections.abc import Callable
from operator import itemgetter

import jax
import numpy as np

from bssjax._loop.driver import History, Status
from bssjax._model.containers import Model, reorder, rescale, source_moments
from bssjax._recording.screening import warn
from bssjax._recording.units import Units
from bssjax._search.knowledge import Knowledge
from bssjax._search.runner import Climb
from bssjax._search.search import pad, sizes
from bssjax._separate.result import source_power


def review(best: Climb, count: int, knowledge: Knowledge) -> bool:
    """Whether the fit converged. Warns of what makes the result doubtful."""
    status = Status(int(best.progress.status))
    if status == Status.NON_FINITE:
        raise FloatingPointError(
            "the likelihood is not finite at any start: check that mixture, noise_var and prior "
            "are in the units of x"
        )
    if status == Status.MAX_ITER:
        warn(
            f"the fit did not converge in {best.progress.n_iter} iterations: raise max_iter, or "
            'ask for fewer sources (n_sources="auto" chooses)'
        )
    elif status == Status.STALLED:
        warn(
            "the fit stopped before it converged, as no step improved it: try fewer sources, "
            'another seed, or expectation="exact"'
        )
    gaussian = _near_gaussian(best.model, count).sum()
    if gaussian > 1 and knowledge.prior.mixing_var is None:
        warn(
            f"{gaussian} sources are too near Gaussian to be told apart, so any rotation of them "
            'fits as well: use more samples, fewer sources (n_sources="auto"), or a prior on A'
        )
    return status == Status.CONVERGED


def _near_gaussian(model: Model, count: int) -> np.ndarray:
    """Which sources `count` samples cannot tell from Gaussian, given the noise on each.

    A source's gain is the divergence of its blurred mixture from a Gaussian, times the count.
    Fitted to Gaussian data, it still gains about a nat for each parameter that it can bend.
    """
    n_sensors, n_sources = model.mixing.shape
    mean, var = source_moments(model.mixture)
    noise = model.noise_var if model.noise_var.ndim == 2 else np.diag(model.noise_var)
    white = np.linalg.solve(np.linalg.cholesky(noise.astype(float)), model.mixing)
    tau = 1 / (white**2).sum(0)
    scale = np.sqrt(var + tau)[:, None, None]
    centres = (model.mixture.means - mean[:, None])[..., None] / scale
    widths = np.sqrt(model.mixture.variances + tau[:, None])[..., None] / scale
    nodes, mass = np.polynomial.hermite_e.hermegauss(40)
    points = (centres + widths * nodes).reshape(n_sources, 1, -1)
    weights = model.mixture.weights[..., None]
    density = (weights / widths * np.exp(-(((points - centres) / widths) ** 2) / 2)).sum(1)
    chances = (weights * mass / mass.sum()).reshape(n_sources, -1)
    divergence = (chances * np.log(density + 1e-300)).sum(1) + 0.5
    return count * divergence < 1.5 * math.log(count) + min(n_sensors, n_sources)


def present(best: Climb, units: Units, knowledge: Knowledge) -> tuple[Model, History]:
    """The model and the history, as the user gets them."""
    outward, inner = _outward(best, units, knowledge), best.history
    stacked = Model(inner.mixing, inner.mixture, inner.noise_var, inner.offset)
    rows = [outward(jax.tree.map(itemgetter(i), stacked)) for i in range(len(inner.objective))]
    models = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
    objective = inner.objective.astype(float) - best.count * units.log_volume
    return rows[-1], History(objective, inner.step_size, **vars(models))


def _outward(best: Climb, units: Units, knowledge: Knowledge) -> Callable[[Model], Model]:
    """The map from the fit's models to the user's units and the result's scale, sign and order."""
    _, mixture, noise_var, prior = knowledge
    equal_noise = best.equal_noise and units.may_be_equal

    def convert(model: Model) -> Model:
        model = jax.tree.map(lambda leaf: np.asarray(leaf, float), model)
        model = units.model_outward(model, equal_noise)
        weights = model.mixture.weights / model.mixture.weights.sum(1, keepdims=True)
        learnt = pad(model.mixture.replace(weights=weights), sizes(model.mixture).max())
        model = model.replace(mixture=mixture or learnt)
        return model if noise_var is None else model.replace(noise_var=noise_var)

    if mixture is not None:
        return convert
    final = convert(best.model)
    mean, var = source_moments(final.mixture)
    order, scale = np.arange(len(mean)), np.ones_like(var)
    if not jax.tree.leaves(prior):
        scale = np.sqrt(var)
    if prior.mixing_var is None or not prior.mixing_mean.any():
        scale = scale * np.where(final.mixing[abs(final.mixing).argmax(0), order] < 0, -1, 1)
        order = np.argsort(-source_power(final), kind="stable")
    return lambda model: reorder(rescale(convert(model), mean, scale), order)
