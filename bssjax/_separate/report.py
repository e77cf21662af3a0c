"""A finished fit as the user gets it: warnings, units, scale, sign and order."""

from operator import itemgetter
from typing import Any

import jax
import numpy as np

from bssjax._inference.scalar import standard_grid
from bssjax._loop.driver import History, Status
from bssjax._model.algebra import cast, n_parts, phase, power
from bssjax._model.containers import Model, Prior, reorder, rescale, source_moments
from bssjax._recording.screening import warn
from bssjax._recording.units import Units
from bssjax._search.doubt import Doubt
from bssjax._search.knowledge import Knowledge
from bssjax._search.mixtures import pad
from bssjax._search.plan import Outcome
from bssjax._search.search import sizes
from bssjax._separate.result import source_power


def review(outcome: Outcome, knowledge: Knowledge, ignores_order: bool) -> bool:
    """Whether the fit converged. Warns of what makes the result doubtful."""
    best = outcome.best
    status = Status(int(best.progress.status))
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
    gaussian = _near_gaussian(best.model, best.count / outcome.redundancy).sum()
    gaussian = gaussian if outcome.n_alike is None else outcome.n_alike
    if gaussian > 1 and knowledge.prior.mixing_var is None:
        ordered = ignores_order and bool(outcome.redundancy.max() > 1.5)
        advice = 'neighbouring rows are alike, so try structure="time" or "image"; or ' * ordered
        warn(
            f"{gaussian} sources are too near Gaussian to be told apart, so any rotation of them "
            f'fits as well: {advice}use more samples, fewer sources (n_sources="auto"), or a prior '
            "on A"
        )
    return status == Status.CONVERGED


def _near_gaussian(model: Model, count: np.ndarray) -> np.ndarray:
    """Which sources `count` samples cannot tell from Gaussian, given the noise on each.

    A source's gain is the divergence of its blurred mixture from a Gaussian, times the count.
    Fitted to Gaussian data, it still gains about a nat for each parameter that it can bend.
    """
    n_sensors, n_sources = model.mixing.shape
    mean, var = source_moments(model.mixture)
    noise = model.noise_var if model.noise_var.ndim == 2 else np.diag(model.noise_var)
    white = np.linalg.solve(np.linalg.cholesky(cast(noise, np.dtype(float))), model.mixing)
    tau = 1 / power(white).sum(0)
    scale = np.sqrt(var + tau)[:, None, None]
    centres = (model.mixture.means - mean[:, None])[..., None] / scale
    widths = np.sqrt(model.mixture.variances + tau[:, None])[..., None] / scale
    (nodes, mass), d = standard_grid(centres, 48), n_parts(centres)
    points = (centres + widths * nodes).reshape(n_sources, 1, -1)
    weights = model.mixture.weights[..., None]
    density = (weights / widths**d * np.exp(-d * power((points - centres) / widths) / 2)).sum(1)
    chances = (weights * mass).reshape(n_sources, -1)
    divergence = (chances * np.log(density + 1e-300)).sum(1) + d / 2
    return count * divergence < 1.5 * np.log(count + 1) + min(n_sensors, n_sources)


def present(
    outcome: Outcome, units: Units, knowledge: Knowledge, noise: str
) -> tuple[Model, History, Doubt]:
    """The model, the history and the doubt, as the user gets them."""
    (_, mixture, noise_var, prior), best = knowledge, outcome.best
    equal_noise = noise != "per_channel" and units.is_equal(best.model.noise_var)

    def convert(model: Model) -> Model:
        model = units.model_outward(cast(model, np.dtype(float)), equal_noise)
        weights = model.mixture.weights / model.mixture.weights.sum(1, keepdims=True)
        learnt = pad(model.mixture.replace(weights=weights), sizes(model.mixture).max())
        model = model.replace(mixture=mixture or learnt)
        return model if noise_var is None else model.replace(noise_var=noise_var)

    inner = best.history
    stacked = Model(inner.mixing, inner.mixture, inner.noise_var, inner.offset)
    rows = [convert(jax.tree.map(itemgetter(i), stacked)) for i in range(len(inner.objective))]
    order = np.arange(best.model.mixing.shape[1])
    if mixture is None:
        mean, scale, order = _convention(rows[-1], prior)
        rows = [reorder(rescale(row, mean, scale), order) for row in rows]
    models = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
    objective = inner.objective.astype(float) - best.count * units.log_volume
    history = History(objective, inner.step_size, **vars(models))
    return rows[-1], history, _doubt_outward(outcome.doubt, rows[-1], order, units)


def _convention(model: Model, prior: Prior) -> tuple[Any, Any, np.ndarray]:
    """The shift, signed scale and order that learnt sources are given."""
    mean, var = source_moments(model.mixture)
    order, scale = np.arange(len(mean)), np.ones_like(var)
    if not jax.tree.leaves(prior):
        scale = np.sqrt(var)
    if prior.mixing_var is None or not prior.mixing_mean.any():
        scale = scale * phase(model.mixing[abs(model.mixing).argmax(0), order]).conj()
        order = np.argsort(-source_power(model), kind="stable")
    return mean, scale, order


def _doubt_outward(doubt: Doubt, model: Model, order: np.ndarray, units: Units) -> Doubt:
    low, high, (_, var) = doubt.low, doubt.high, source_moments(model.mixture)
    if low.ndim == 1 and model.noise_var.ndim == 1 and len(low) == units.live.sum():
        low, high = np.ones((2, len(units.live)))
        low[units.live], high[units.live] = doubt.low, doubt.high
    else:
        low, high = np.asarray(low.min()), np.asarray(high.max())
    crosstalk = doubt.crosstalk[order][:, order] * var[:, None] / var
    return Doubt(low, high, doubt.floor[order] * var, crosstalk)
