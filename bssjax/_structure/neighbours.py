"""Each coefficient's label prior, predicted from the power of its neighbours.

A source's Gaussians are a ladder of variances about 0. In each round a regression on the log power
in a few windows gives a class, a table gives the class's weights, and a sweep gives new powers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from bssjax._model.containers import Mixture
from bssjax._structure import lapped
from bssjax._structure.enumeration import Enumerated, is_enumerated, short_ladder
from bssjax._structure.lapped import Coefficients
from bssjax._structure.sweep import Heard, Propagated, Swept

# By the number of axes: windows, in frames and bins along each.
_WINDOWS = {1: ((3, 3), (7, 1), (1, 7), (9, 21)), 2: ((3, 1), (1, 3), (3, 3), (7, 1))}
N_RUNGS, N_CLASSES, N_ROUNDS = 12, 32, 5
# The tables are learnt on this many coefficients, and each class starts with this many more.
_MOST_COUNTED, _PSEUDO_COUNT = 2**15, 3.0


@dataclass(frozen=True)
class Neighbours:
    """What was learnt of the sources' coefficients, and of the noise's."""

    colour: Float[np.ndarray, "1 ..."]
    ladder: Float[np.ndarray, "n q"]
    spectra: Float[np.ndarray, "rounds n ..."]  # each bin's mean power
    slopes: Float[np.ndarray, "rounds n features"]
    tables: Float[np.ndarray, "rounds n classes q"]

    @property
    def length(self) -> int:
        return self.colour.shape[2]

    def load(self, heard: Heard, mixture: Mixture, device: Any) -> Callable[[Coefficients], Swept]:
        """The function from the coefficients of y to their posterior."""
        engine = _load(device, heard, self.ladder, self.tables.shape[2])

        def infer(y: Coefficients) -> Swept:
            found = (
                engine.begin(y, mixture)
                if isinstance(engine, Enumerated)
                else _begin(heard, y, self.colour)
            )
            for spectrum, slopes, table in zip(self.spectra, self.slopes, self.tables, strict=True):
                features = _features(found, spectrum, self.ladder)
                classes = _classify(features, slopes, table.shape[1])
                found = engine.sweep(table, y, self.colour, classes, found)
            return found

        return infer


def _load(device: Any, heard: Heard, ladder: np.ndarray, n_classes: int) -> Propagated | Enumerated:
    return (Enumerated if is_enumerated(heard) else Propagated)(device, heard, ladder, n_classes)


def _per_source(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    return values.reshape(-1, *[1] * (like.ndim - 1)).astype(like.dtype)


def _begin(heard: Heard, y: Coefficients, colour: np.ndarray) -> Swept:
    """From each source's least-squares estimate, and the power around it."""
    norms = np.linalg.norm(heard.mixing, axis=0)  # so that no source starts with nothing
    r = lapped.mix(np.linalg.pinv(heard.mixing / norms) / norms[:, None], y)
    square = len(y) == len(r)
    tau = _per_source(heard.most_tau if square else heard.least_tau, r) * colour
    local = (8 * lapped.around(r**2, 3, 3) + r**2) / 9
    site_var = np.maximum(local - tau, 0.1 * local) + 1e-3 * tau
    gain = site_var / (site_var + tau)
    return Swept(r, np.broadcast_to(tau, r.shape), gain * r, gain * tau, site_var)


def _features(found: Swept, spectrum: np.ndarray, ladder: np.ndarray) -> list[Coefficients]:
    """Logs of powers, with the ladder's ends at 0 and 1."""
    powers = found.mean**2 + found.var
    low, span = (
        _per_source(end, powers) for end in (ladder[:, 0], np.log(ladder[:, -1] / ladder[:, 0]))
    )
    means = [lapped.around(powers, *window) for window in _WINDOWS[powers.ndim // 2]]
    return [np.log(mean / low + 1) / span for mean in (*means, spectrum)]


def _classify(features: list[Coefficients], slopes: np.ndarray, n_classes: int) -> Coefficients:
    weights = [_per_source(column, features[0]) for column in slopes.T]
    height = sum(map(np.multiply, weights, features), weights[-1])
    return np.clip(np.floor(height * n_classes), 0, n_classes - 1)


def _ladder(found: Swept) -> Float[np.ndarray, "n q"]:
    """From a hundredth of the noise, or a tenth of the quiet stretches' power, to the largest."""
    r, tau, local = (part.reshape(len(part), -1) for part in (found.r, found.tau, found.site_var))
    low = np.maximum(
        0.01 * tau.min(1), 0.1 * np.quantile(local[:, :: 1 + r.shape[1] // 2**15], 0.02, 1)
    )
    high = np.maximum((r**2).max(1) / 2, 100 * low)
    return np.geomspace(np.maximum(low, 1e-12 * high), high, N_RUNGS, axis=1).astype(float)


def _count(
    heights: Float[np.ndarray, "q S"], classes: np.ndarray, guess: Float[np.ndarray, "classes q"]
) -> tuple[Float[np.ndarray, "classes q"], Float[np.ndarray, " S"]]:
    """EM for each class's weights, from the likelihoods of each coefficient's rungs; and each
    coefficient's mean height on the ladder."""
    order = np.argsort(classes.astype(np.int8), kind="stable")
    edges = np.searchsorted(classes[order], np.arange(len(guess) + 1))
    table, expected = guess.astype(np.float32), np.empty(len(classes), np.float32)
    for weights, prior, at in zip(table, guess, np.split(order, edges[1:-1]), strict=True):
        some = heights[:, at]
        for _ in range(12):
            weights[:] = weights * (some @ (1 / (weights @ some))) + _PSEUDO_COUNT * prior
            weights /= weights.sum()
        expected[at] = (weights * np.linspace(0, 1, len(weights))) @ some / (weights @ some)
    return table, expected


def learn(
    heard: Heard,
    mixture: Mixture,
    y: Coefficients,
    usable: np.ndarray,
    colour: np.ndarray,
    device: Any,
) -> Neighbours:
    found = _begin(heard, y, colour)
    ladder = short_ladder(heard, mixture) if is_enumerated(heard) else _ladder(found)
    engine, n_rungs = _load(device, heard, ladder, N_CLASSES), ladder.shape[1]
    if isinstance(engine, Enumerated):
        found = engine.begin(y, mixture)
    counted = np.sort(np.random.default_rng(0).permutation(np.flatnonzero(usable))[:_MOST_COUNTED])
    # Before any count, a class expects the rungs near its own height.
    apart = np.subtract.outer((np.arange(N_CLASSES) + 0.5) / N_CLASSES, np.linspace(0, 1, n_rungs))
    guess = (1 + (n_rungs * apart) ** 2) ** -3
    guess /= guess.sum(1, keepdims=True)

    def some(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, (len(values), *usable.shape)).reshape(len(values), -1)[
            :, counted
        ]

    rounds: list[tuple] = []
    # The first prediction is the mean of the features.
    slopes = np.tile([0.2] * 5 + [0], (len(ladder), 1))
    tables = np.tile(guess, (len(ladder), 1, 1))
    for _ in range(N_ROUNDS):
        powers = (found.mean**2 + found.var) * usable
        axes = lapped.frame_axes(powers)
        spectrum = powers.mean(axes, keepdims=True) / usable[None].mean(axes, keepdims=True)
        features = _features(found, spectrum := spectrum.astype(np.float32), ladder)
        columns = [*map(some, features)]
        classes = _classify(columns, slopes, N_CLASSES)
        heights = engine.likelihoods(tables, some(y), classes, Swept(*map(some, found)))
        design = np.stack([*columns, np.ones_like(columns[0])], 1).astype(float)
        expected = np.stack([_count(*one, guess)[1] for one in zip(heights, classes, strict=True)])
        normal = design @ design.mT + 1e-6 * len(counted) * np.eye(design.shape[1])
        slopes = np.linalg.solve(normal, design @ expected[..., None])[..., 0]
        classes = _classify(columns, slopes, N_CLASSES)
        tables = np.stack([_count(*one, guess)[0] for one in zip(heights, classes, strict=True)])
        rounds.append((spectrum, slopes, tables))
        if len(rounds) < N_ROUNDS:
            found = engine.sweep(tables, y, colour, _classify(features, slopes, N_CLASSES), found)
    return Neighbours(colour, ladder, *map(np.stack, zip(*rounds, strict=True)))
