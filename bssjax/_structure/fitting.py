"""After the search on coefficients: what their neighbours add to it."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from bssjax._model.containers import Model
from bssjax._recording.prepared import Prepared
from bssjax._search.outcome import Outcome
from bssjax._stages import mixtures
from bssjax._stages.constraints import Constraints
from bssjax._stages.noise_evidence import linear_unmixing
from bssjax._stages.search import Fitted, Search
from bssjax._structure import lapped
from bssjax._structure.colour import find_colour
from bssjax._structure.neighbours import Neighbours, learn
from bssjax._structure.refine import refine
from bssjax._structure.stretches import Transformed
from bssjax._structure.sweep import hear

N_AXES = {"time": 1, "image": 2}
# In radians: a source is not told from another if their rotation has this standard error.
_UNRESOLVED = 0.1


@dataclass(frozen=True)
class Structure:
    """`kind` is "time" or "image". With no `neighbours`, no transform explained the data best."""

    kind: str
    neighbours: Neighbours | None


def allow_for_neighbours(
    outcome: Outcome, transformed: Transformed, constraints: Constraints
) -> tuple[Outcome, np.ndarray]:
    """The search's outcome on the coefficients, refined; and the noise in each bin."""
    search, model, like = outcome.search, outcome.best.model, transformed.coefficients[:1]
    colour = np.ones_like(like.mean(lapped.frame_axes(like), keepdims=True))
    n_channels, n_sources = model.mixing.shape
    if n_sources > n_channels or jax.tree.leaves(constraints.prior):
        return outcome, colour
    unknown = search.noise != "none" and constraints.noise_var is None
    learns_noise = unknown and search.noise_var is None and n_sources == n_channels
    refined = refine(search, model, transformed, colour, learns_noise)
    for _ in range(3 * unknown):
        if (found := find_colour(refined.model, transformed)) is None:
            break
        colour, level = found
        model = refined.model.replace(noise_var=refined.model.noise_var * level)
        refined = refine(search, model, transformed, colour, learns_noise)
    uncertainty = refined.uncertainty(outcome.uncertainty, learns_noise)
    best = _with_model(search, outcome.best, refined.model)
    alike = refined.crosstalk.max(1) > _UNRESOLVED**2
    return outcome._replace(best=best, uncertainty=uncertainty, alike=alike), colour


def _with_model(search: Search, best: Fitted, model: Model) -> Fitted:
    """The fit with this A and noise as its only iteration, and mixtures to suit them."""
    unmixing, tau = linear_unmixing(model)
    rows = search.rows @ unmixing.T
    mixture, _ = mixtures.best_mixtures(search, rows, tau, mixtures.FEW_GAUSSIANS)
    model = model.replace(mixture=mixture)
    last = jax.tree.map(lambda rows: rows[-1:], best.history)
    history = replace(last, **vars(jax.tree.map(lambda leaf: leaf[None], model)))
    return best._replace(model=model, history=history)


def learn_neighbours(
    model: Model, data: Prepared, transformed: Transformed, colour: np.ndarray, device: Any
) -> Neighbours:
    """For the model in the user's units."""
    projection, heard = hear(model)
    expand = data.units.expand[model.mixing.any(1)[data.units.live]]
    y = lapped.mix(projection @ expand, transformed.coefficients).astype(np.float32)
    return learn(heard, model.mixture, y, transformed.usable, colour.astype(np.float32), device)
