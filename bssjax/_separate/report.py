"""A finished fit as the user gets it: units, scale, sign and order."""

from dataclasses import replace

import jax
import numpy as np

from bssjax._loop.driver import History
from bssjax._model.algebra import cast
from bssjax._model.containers import Model, reorder, rescale, source_moments
from bssjax._recording.units import Units
from bssjax._runtime.tracing import row_of
from bssjax._search.outcome import Outcome
from bssjax._stages.constraints import Constraints
from bssjax._stages.convention import find_convention
from bssjax._stages.mixtures import pad
from bssjax._stages.search import sizes
from bssjax._stages.uncertainty import Uncertainty


def present(
    outcome: Outcome, units: Units, constraints: Constraints, noise: str
) -> tuple[Model, History, Uncertainty, np.ndarray]:
    """The model, the history and the uncertainty; and the order that the fit's sources are in."""
    (_, mixture, noise_var, prior), best = constraints, outcome.best
    equal_noise = noise != "per_channel" and units.is_equal(best.model.noise_var)

    def convert(model: Model) -> Model:
        model = units.model_outward(cast(model, np.dtype(float)), equal_noise)
        weights = model.mixture.weights / model.mixture.weights.sum(1, keepdims=True)
        learnt = pad(model.mixture.replace(weights=weights), sizes(model.mixture).max())
        model = model.replace(mixture=mixture or learnt)
        return model if noise_var is None else model.replace(noise_var=noise_var)

    inner = best.history
    stacked = Model(inner.mixing, inner.mixture, inner.noise_var, inner.offset)
    rows = [convert(row_of(stacked, i)) for i in range(len(inner.objective))]
    order = np.arange(best.model.mixing.shape[1])
    if mixture is None:
        mean, scale, order = find_convention(rows[-1], prior)
        rows = [reorder(rescale(row, mean, scale), order) for row in rows]
    models = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
    objective = inner.objective.astype(float) - best.count * units.log_volume
    history = History(objective, inner.step_size, **vars(models))
    return (
        rows[-1],
        history,
        _uncertainty_outward(outcome.uncertainty, rows[-1], order, units),
        order,
    )


def _uncertainty_outward(
    uncertainty: Uncertainty, model: Model, order: np.ndarray, units: Units
) -> Uncertainty:
    low, high = uncertainty.low, uncertainty.high
    if model.noise_var.ndim == 1 and low.shape == (units.live.sum(),):
        low, high = np.ones((2, len(units.live)))
        low[units.live], high[units.live] = uncertainty.low, uncertainty.high
    else:
        low, high = np.asarray(low.min()), np.asarray(high.max())
    uncertainty = replace(uncertainty, low=low, high=high)
    return uncertainty.for_sources(order, source_moments(model.mixture)[1])
