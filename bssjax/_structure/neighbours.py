"""Once A and the noise are known: each coefficient's prior from its neighbours on all sides.

A source's Gaussians are a ladder of variances about 0. In each round a regression on the log power
in a few windows gives a class, a table gives the class's weights, and a sweep gives new powers.
Arrays are NumPy's or JAX's.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from bssjax._model.algebra import greatest, namespace
from bssjax._model.containers import Mixture
from bssjax._runtime.tracing import each, fold, run_if
from bssjax._structure import lapped, windows
from bssjax._structure.backend import Traced
from bssjax._structure.enumeration import Enumerated, is_enumerated, short_ladder
from bssjax._structure.lapped import Coefficients
from bssjax._structure.sweep import (
    Heard,
    Propagated,
    Swept,
    class_shares,
    first_guess,
    ladder_between,
)

# By the number of axes: windows, by their reach in frames and in bins along each.
_WINDOWS = {1: ((1, 1), (3, 0), (0, 3), (4, 10)), 2: ((1, 0), (0, 1), (1, 1), (3, 0))}
_N_RUNGS, _N_CLASSES, _N_ROUNDS = 12, 16, 4
# The tables are learnt on this many coefficients, and each class starts with this many more.
_MOST_COUNTED, _PSEUDO_COUNT = 2**14, 3.0
# A round's steps of EM on the tables, before its regression and after.
_STEPS_BEFORE, _STEPS_AFTER = 3, 6


@dataclass(frozen=True)
class Neighbours:
    """What was learnt of the sources' coefficients, and of the noise's."""

    colour: Float[Any, "1 ..."]
    ladder: Float[Any, "n q"]
    spectra: Float[Any, "rounds n ..."]  # each bin's mean power
    slopes: Float[Any, "rounds n features"]
    tables: Float[Any, "rounds n classes q"]
    # Whether a coefficient may lie between two classes. In format version 2 none does.
    graded: bool = False

    @property
    def length(self) -> int:
        return self.colour.shape[2]

    def infer(
        self, heard: Heard, mixture: Mixture, y: Coefficients, level: Coefficients, backend: Traced
    ) -> Swept:
        """The posterior of the coefficients of y, whose noise is `level` times the mean."""
        xp, engine, size = namespace(y), _engine(backend, heard, self.ladder), self.tables.shape[2]

        def one_round(old: Swept, learnt: tuple) -> tuple[Swept, None]:
            spectrum, slopes, tables = learnt
            classes = _classify(_features(old, spectrum, self.ladder), slopes, size)
            classes = classes if self.graded else xp.round(classes)
            return engine.sweep(tables, y, level, classes, old), None

        first = engine.begin(y, level, mixture, size)
        return fold(xp, one_round, first, (self.spectra, self.slopes, self.tables))[0]


def _engine(backend: Traced, heard: Heard, ladder: Any) -> Propagated | Enumerated:
    return (Enumerated if is_enumerated(heard) else Propagated)(backend, heard, ladder)


def _features(found: Swept, spectrum: Coefficients, ladder: Any) -> list[Coefficients]:
    """Logs of powers, with the ladder's ends at 0 and 1."""
    xp, powers = namespace(found), found.mean**2 + found.var
    low, span = (lapped.each(one, powers) for one in (ladder[:, 0], ladder[:, -1] / ladder[:, 0]))
    means = [windows.around(powers, reach) for reach in _WINDOWS[powers.ndim // 2]]
    return [xp.log(mean / low + 1) / xp.log(span) for mean in (*means, spectrum)]


def _classify(features: list[Coefficients], slopes: Any, n_classes: int) -> Coefficients:
    *weights, height = (lapped.each(column, features[0]) for column in slopes.T)
    height = sum((weight * one for weight, one in zip(weights, features, strict=True)), height)
    return namespace(height).clip(height * n_classes - 0.5, 0, n_classes - 1)


def _ladder(found: Swept, usable: Coefficients) -> Float[Any, "n q"]:
    """From a hundredth of the noise, or a tenth of the quiet stretches' power, to the largest."""
    xp, stride = namespace(found), 1 + usable.size // _MOST_COUNTED | 1
    r, tau, local = (one.reshape(len(one), -1) for one in (found.r, found.tau, found.site_var))
    # Far less noise in an empty band needs no rungs: what lies beneath the ladder is left as it is.
    noise = xp.sqrt(tau[:, ::stride]).mean(1) ** 2
    low = xp.maximum(0.01 * noise, 0.1 * xp.quantile(local[:, ::stride], 0.02, 1))
    high = xp.maximum(greatest(r**2, 1) / 2, 100 * low)
    return ladder_between(xp.maximum(low, 1e-12 * high), high, _N_RUNGS).astype(r.dtype)


def _first_tables(n_rungs: int) -> Float[np.ndarray, "classes q"]:
    """Before any count, a class expects the rungs near its own height."""
    heights = (np.arange(_N_CLASSES) + 0.5) / _N_CLASSES
    guess = (1 + (n_rungs * np.subtract.outer(heights, np.linspace(0, 1, n_rungs))) ** 2) ** -3
    return guess / guess.sum(1, keepdims=True)


def _count(
    tables: Float[Any, "n classes q"],
    heights: Float[Any, "n q S"],
    classes: Float[Any, "n S"],
    weights: Float[Any, " S"],
    n_steps: int,
) -> tuple[Float[Any, "n classes q"], Float[Any, "n S"]]:
    """EM for the tables, from the likelihoods of each coefficient's rungs; and each coefficient's
    mean height on the ladder."""
    xp, dtype, n_rungs = namespace(heights), heights.dtype, heights.shape[1]
    prior = (_PSEUDO_COUNT * _first_tables(n_rungs)).astype(dtype)

    def of_source(arrays: tuple) -> tuple:
        table, height, at = arrays
        hats = class_shares(at, _N_CLASSES)

        def step(old: Any, _: Any) -> tuple[Any, None]:
            shares = weights / ((old.T @ hats) * height).sum(0)
            counts = old * (hats @ (height * shares[None]).T) + prior
            return counts / counts.sum(1, keepdims=True), None

        table = fold(xp, step, table, xp.arange(n_steps))[0]
        joint = (table.T @ hats) * height
        return table, np.linspace(0, 1, n_rungs, dtype=dtype) @ joint / joint.sum(0)

    return each(xp, of_source, (tables, heights, classes))


def learn(
    heard: Heard,
    mixture: Mixture,
    y: Coefficients,
    usable: Coefficients,
    colour: Coefficients,
    level: Coefficients,
    backend: Traced,
) -> Neighbours:
    xp, shape, dtype = namespace(y), y.shape[1:], y.dtype
    if is_enumerated(heard):
        ladder = short_ladder(heard, mixture).astype(dtype)
    else:
        ladder = _ladder(first_guess(heard, y, level), usable)
    engine = _engine(backend, heard, ladder)
    counted = np.sort(np.random.default_rng(0).permutation(usable.size)[:_MOST_COUNTED])

    def some(values: Coefficients) -> Float[Any, "n S"]:
        return xp.broadcast_to(values, (len(values), *shape)).reshape(len(values), -1)[:, counted]

    weights = some(usable)[0]

    def one_round(carry: tuple, index: Any) -> tuple[tuple, tuple]:
        found, slopes, tables = carry
        spectrum = windows.of_bin(found.mean**2 + found.var, usable)
        features = _features(found, spectrum, ladder)
        columns = [*map(some, features)]
        classes = _classify(columns, slopes, _N_CLASSES)
        heights = engine.likelihoods(tables, some(y), classes, Swept(*map(some, found)))
        tables, expected = _count(tables, heights, classes, weights, _STEPS_BEFORE)
        slopes = _regress(xp.stack([*columns, xp.ones_like(expected)], 1), expected, weights)
        classes = _classify(columns, slopes, _N_CLASSES)
        tables = _count(tables, heights, classes, weights, _STEPS_AFTER)[0]

        def sweep() -> Swept:
            return engine.sweep(tables, y, level, _classify(features, slopes, _N_CLASSES), found)

        found = run_if(index < _N_ROUNDS - 1, sweep, found)
        return (found, slopes, tables), (spectrum, slopes, tables)

    # The first prediction is the mean of the features.
    slopes = np.tile([0.2] * 5 + [0], (len(ladder), 1)).astype(dtype)
    tables = np.tile(_first_tables(ladder.shape[1]), (len(ladder), 1, 1)).astype(dtype)
    first = engine.begin(y, level, mixture, _N_CLASSES), xp.asarray(slopes), xp.asarray(tables)
    spectra, slopes, tables = fold(xp, one_round, first, xp.arange(_N_ROUNDS))[1]
    return Neighbours(colour, ladder, spectra, slopes, tables, graded=True)


def _regress(design: Float[Any, "n F S"], target: Float[Any, "n S"], weights: Any) -> Any:
    """With a small ridge, since the features are much alike."""
    xp, weighted = namespace(design), design * (weights / weights.sum())[None, None]
    normal = weighted @ design.mT + 1e-5 * xp.eye(design.shape[1], dtype=design.dtype)[None]
    return xp.linalg.solve(normal, weighted @ target[..., None])[..., 0]
