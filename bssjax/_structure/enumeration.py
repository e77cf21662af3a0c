"""The exact engine on coefficients, for more sources than channels, where a sweep keeps to one
explanation of a coefficient and starves the weaker sources."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bssjax._inference.exact import Exact
from bssjax._inference.samples import Samples
from bssjax._model.algebra import greatest, namespace
from bssjax._model.containers import Mixture, Model
from bssjax._structure import lapped
from bssjax._structure.backend import Traced
from bssjax._structure.lapped import Coefficients
from bssjax._structure.sweep import Heard, Swept, ladder_between, look_up

# The labels that a coefficient's sum may have, if three rungs a source allow it; the most sources
# that three rungs serve; and the ratio of two rungs.
_USUAL_LABELS, _MOST_SOURCES, _RUNG_RATIO = 1300, 8, 8.0


def is_enumerated(heard: Heard) -> bool:
    return len(heard.mixing) < heard.mixing.shape[1] <= _MOST_SOURCES


def short_ladder(heard: Heard, mixture: Mixture) -> Float[Any, "n q"]:
    """Down from above the widest Gaussians, whose errors matter most, as far as few rungs reach."""
    xp, n_rungs = namespace(heard), int(np.clip(_USUAL_LABELS ** (1 / len(mixture.weights)), 3, 8))
    powers = xp.where(mixture.weights > 0, mixture.variances + mixture.means**2, 0)
    # A source that the others hide seems to have a lighter tail, so all get the heaviest.
    var = (mixture.weights * powers).sum(1)
    high = xp.maximum(5 * greatest((powers / var[:, None]).ravel()) * var, heard.least_tau)
    low = xp.maximum(high / max(_RUNG_RATIO ** (n_rungs - 1), 1e3), 0.01 * heard.least_tau)
    return ladder_between(low, high, n_rungs)


def _enumerate(given: tuple, samples: Samples, classes: Float[Array, "S n"]) -> tuple[Array, ...]:
    heard, ladder, tables = given
    mixture = Mixture(jnp.full_like(ladder, 1 / ladder.shape[1]), 0 * ladder, ladder)
    model = Model(heard.mixing, mixture, heard.noise.diagonal(), 0 * heard.noise[0])
    weights = jnp.moveaxis(look_up(tables, classes.T), -1, 0)
    samples = replace(samples, prior_data=jnp.log(weights))
    engine = Exact(ladder.shape[1] ** len(ladder))
    found = engine.describe(model, samples, ("mean", "var", "probabilities"))
    return found["mean"], found["var"], found["probabilities"] / weights


class Enumerated(NamedTuple):
    """With the interface of `Propagated`. The noise is white and steady."""

    backend: Traced
    heard: Heard
    ladder: Float[Any, "n q"]

    def _run(self, tables: Any, y: Any, classes: Any) -> tuple[Any, ...]:
        (n_sources, n_rungs), given = self.ladder.shape, (self.heard, self.ladder, tables)
        rows = (lapped.as_rows(one, y.shape[1:]) for one in (y, classes))
        return self.backend.map(_enumerate, n_sources * n_rungs**n_sources, given, *rows)

    def begin(self, y: Coefficients, level: Coefficients, mixture: Mixture, size: int) -> Swept:
        """Under the `mixture`, each Gaussian shared between its two nearest rungs."""
        xp = namespace(y)
        logs, own = xp.log(self.ladder), xp.log(mixture.variances + mixture.means**2 + 1e-30)
        own = xp.clip(own, logs[:, :1], logs[:, -1:])
        apart = abs(own[..., None] - logs[:, None]) / xp.diff(logs)[:, :1, None]
        weights = (mixture.weights[..., None] * xp.maximum(1 - apart, 1e-4)).sum(1, keepdims=True)
        zeros = xp.zeros((len(logs), *y.shape[1:]), y.dtype)
        return self.sweep(xp.repeat(weights, size, 1), y, level, zeros, Swept(*[zeros] * 5))

    def sweep(self, tables: Any, y: Any, level: Any, classes: Any, old: Swept) -> Swept:
        mean, var = (
            lapped.as_blocks(one, y.shape[1:]) for one in self._run(tables, y, classes)[:2]
        )
        return Swept(mean, var, mean, var, old.site_var)

    def likelihoods(self, tables: Any, y: Any, classes: Any, old: Swept) -> Float[Any, "n q S"]:
        return self._run(tables, y, classes)[2].transpose(1, 2, 0)
