"""The search on coefficients, and what is learnt of their neighbours after it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from bssjax._model.containers import Model
from bssjax._recording.prepared import Prepared
from bssjax._search import mixtures
from bssjax._search.histograms import standard_normal
from bssjax._search.noise_evidence import linear_unmixing, standardize
from bssjax._search.plan import Outcome
from bssjax._structure import lapped
from bssjax._structure.colour import find_colour
from bssjax._structure.neighbours import Neighbours, learn
from bssjax._structure.stretches import Transformed
from bssjax._structure.sweep import hear

N_AXES = {"time": 1, "image": 2}


@dataclass(frozen=True)
class Structure:
    """`kind` is "time" or "image". With no `neighbours`, no transform explained the data best."""

    kind: str
    neighbours: Neighbours | None


def fit_coefficients(
    fit: Callable[[Prepared], Outcome],
    data: Prepared,
    transformed: Transformed,
    may_be_coloured: bool,
) -> tuple[Outcome, np.ndarray]:
    """The search, made again if the noise turns out to be coloured; and the noise in each bin."""
    outcome = fit(transformed.prepared(data))
    model, coefficients = outcome.best.model, transformed.coefficients
    colour = None
    if may_be_coloured and model.mixing.shape[1] <= len(model.mixing):
        colour = find_colour(model, transformed)
    if colour is None:
        return outcome, np.ones_like(
            coefficients[:1].mean(lapped.frame_axes(coefficients), keepdims=True)
        )
    return _unscaled(fit(transformed.prepared(data, colour)), transformed.prepared(data)), colour


def _unscaled(outcome: Outcome, plain: Prepared) -> Outcome:
    """Scaling a band changes only the sources' mixtures, so those are fitted again."""
    best, (unmixing, tau) = outcome.best, linear_unmixing(outcome.best.model)
    normal = standard_normal(len(tau), 1, plain.dtype)
    mixture, _ = mixtures.choose(outcome.search, plain.rows @ unmixing.T, tau, normal, 4)
    model = Model(standardize(best.model)[0], mixture, best.model.noise_var, 0 * best.model.offset)
    last = jax.tree.map(lambda rows: rows[-1:], best.history)
    history = replace(last, **vars(jax.tree.map(lambda leaf: leaf[None], model)))
    best = replace(best, progress=best.progress._replace(model=model), history=history)
    return outcome._replace(best=best)


def learn_neighbours(
    model: Model, data: Prepared, transformed: Transformed, colour: np.ndarray, device: Any
) -> Neighbours:
    """For the model in the user's units."""
    projection, heard = hear(model)
    expand = data.units.expand[model.mixing.any(1)[data.units.live]]
    y = lapped.mix(projection @ expand, transformed.coefficients).astype(np.float32)
    return learn(heard, y, transformed.usable, colour.astype(np.float32), device)
