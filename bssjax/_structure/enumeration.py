"""The exact engine on coefficients, for more sources than channels, where a sweep keeps to one
explanation of a coefficient and starves the weaker sources."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bssjax._inference.exact import Exact
from bssjax._inference.samples import Samples
from bssjax._model.algebra import cast
from bssjax._model.containers import Mixture, Model
from bssjax._runtime import programs
from bssjax._search.reduced import in_pieces, piece
from bssjax._structure.sweep import Heard, Swept, as_blocks, as_rows

_USUAL_LABELS, _MOST_SOURCES, _RUNG_RATIO = 1300, 8, 8.0


def is_enumerated(heard: Heard) -> bool:
    return len(heard.mixing) < heard.mixing.shape[1] <= _MOST_SOURCES


def short_ladder(heard: Heard, mixture: Mixture) -> Float[np.ndarray, "n q"]:
    """Down from above the widest Gaussians, whose errors matter most, as far as few rungs reach."""
    n_rungs = int(np.clip(_USUAL_LABELS ** (1 / len(mixture.weights)), 3, 8))
    powers = np.where(mixture.weights > 0, mixture.variances + mixture.means**2, 0)
    # A source that the others hide seems to have a lighter tail, so all get the heaviest.
    var = (mixture.weights * powers).sum(1)
    high = np.maximum(5 * (powers.max(1) / var).max() * var, heard.least_tau)
    low = np.maximum(high / max(_RUNG_RATIO ** (n_rungs - 1), 1e3), 0.01 * heard.least_tau)
    return np.geomspace(low, high, n_rungs, axis=1)


def _enumerate(given: tuple, samples: Samples, classes: Float[Array, "S n"]) -> tuple[Array, ...]:
    model, table = given
    n_sources, _, n_rungs = table.shape
    weights = table[jnp.arange(n_sources)[None], classes.astype(jnp.int32)]
    samples = replace(samples, prior_data=jnp.log(weights))
    found = Exact(n_rungs**n_sources).describe(model, samples, ("mean", "var", "probabilities"))
    return found["mean"], found["var"], found["probabilities"] / weights


class Enumerated:
    """With the interface of `Propagated`. The noise is white."""

    def __init__(self, device: Any, heard: Heard, ladder: np.ndarray, n_classes: int) -> None:
        (rank, n_sources), single = heard.mixing.shape, np.dtype(np.float32)
        mixture = Mixture(np.full_like(ladder, 1 / ladder.shape[1]), 0 * ladder, ladder)
        self._model = cast(
            Model(heard.mixing, mixture, np.diag(heard.noise), np.zeros(rank)), single
        )
        self._n_classes = n_classes
        self._like = piece(device, n_sources * ladder.shape[1] ** n_sources, rank, single)
        given = self._model, np.zeros((n_sources, n_classes, ladder.shape[1]), single)
        classes = jax.ShapeDtypeStruct((self._like.x.shape[0], n_sources), single)
        self._program = programs.load(device, _enumerate, given, self._like, classes)

    def _run(self, table: np.ndarray, y: Any, classes: Any) -> tuple[np.ndarray, ...]:
        given = self._model, table.astype(np.float32)
        return in_pieces(self._program, self._like, given, *as_rows(classes.shape, y, classes))

    def sweep(self, table: np.ndarray, y: Any, colour: Any, classes: Any, old: Swept) -> Swept:
        mean, var = as_blocks(classes.shape, *self._run(table, y, classes)[:2])
        return Swept(mean, var, mean, var, old.site_var)

    def begin(self, y: np.ndarray, mixture: Mixture) -> Swept:
        """Under the search's mixture, each Gaussian shared between its two nearest rungs."""
        logs = np.log(self._model.mixture.variances)
        own = np.log(mixture.variances + mixture.means**2 + 1e-30).clip(logs[:, :1], logs[:, -1:])
        apart = abs(own[..., None] - logs[:, None]) / np.diff(logs)[:, :1, None]
        weights = (mixture.weights[..., None] * np.maximum(1 - apart, 1e-4)).sum(1, keepdims=True)
        zeros = np.zeros((len(logs), *y.shape[1:]), np.float32)
        table = np.repeat(weights, self._n_classes, 1)
        return self.sweep(table, y, None, zeros, Swept(*[zeros] * 5))

    def likelihoods(
        self, table: np.ndarray, y: Any, classes: Any, old: Swept
    ) -> Float[np.ndarray, "n q S"]:
        return self._run(table, y, classes)[2].transpose(1, 2, 0)
