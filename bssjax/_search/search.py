"""What every choice on the pilot samples shares: how to climb, and how to compare."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Inexact

from bssjax._model.algebra import n_parts
from bssjax._model.containers import Mixture, Model
from bssjax._recording.redundancy import redundancy
from bssjax._search.runner import Climb, Runner

# How near to its optimum a run goes, in standard errors: for comparing starts, and for choices.
ROUGHLY, CLOSELY = 2.0, 0.7


def sizes(mixture: Mixture) -> np.ndarray:
    return (mixture.weights > 0).sum(-1)


def evidence(climb: Climb, redundant: float = 1.0) -> float:
    """The objective, less BIC's penalty for every free parameter, if each sample tells as much as
    1 / `redundant` of a fresh one."""
    n_sensors, n_sources = climb.model.mixing.shape
    d = n_parts(climb.model.mixing)
    n_parameters = (
        d * n_sensors * (n_sources + 1) + (2 + d) * (sizes(climb.model.mixture) - 1).sum()
    )
    n_parameters += n_sensors if climb.noise == "free" else 1
    penalty = redundant * math.log(max(climb.count / redundant, 2)) / 2
    return float(climb.objective - n_parameters * penalty)


@dataclass
class Search:
    """`noise` is the user's choice. `noise_var` is the noise if it is known, in the fit's units."""

    runner: Runner
    seed: int
    noise: str
    noise_var: np.ndarray | None
    # How many of the pilot's samples tell as much as one independent sample.
    redundant: float = 1.0

    def allow_for_correlation(self, unmixing: Inexact[np.ndarray, "n r"]) -> None:
        data = self.runner.data
        typical = np.median(redundancy(data.stretch @ unmixing.T))
        self.redundant = 1 + (typical - 1) * data.pilot_count / data.total

    def gaussian_cost(self, count: int) -> float:
        """Hannan and Quinn's penalty for a Gaussian. BIC's leaves the edges of a density too blunt,
        and they are what fixes A."""
        redundant = 1 + (self.redundant - 1) * count / self.runner.data.pilot_count
        n_parameters = 2 + n_parts(self.runner.data.dtype)
        return n_parameters * redundant * math.log(math.log(max(count / redundant, 16)))

    def score(self, climb: Climb) -> float:
        return climb.objective - self.gaussian_cost(climb.count) * sizes(climb.model.mixture).sum()

    def race(self, starts: list[Model], noise: str) -> Climb:
        """Run each start briefly on a subsample, and the better ones for longer."""
        pilot = self.runner.data.pilot_count
        count = max(4096, 200 * starts[0].mixing.shape[1])
        count = pilot if pilot < 1.5 * count else count
        climbs: list[Any] = starts
        for survivors in (3, 1) if len(starts) > 3 else (1,):
            climbs = [
                self.runner.climb(one, count, ROUGHLY * self.redundant**0.5, noise, 40)
                for one in climbs
            ]
            climbs = sorted(climbs, key=self.score, reverse=True)[:survivors]
        return climbs[0]

    def best_of(self, starts: list[Model], noise: str) -> Climb:
        return self.climb(self.race(starts, noise) if len(starts) > 1 else starts[0], noise)

    def climb(self, start: Model | Climb, noise: str) -> Climb:
        errors = CLOSELY * math.sqrt(self.redundant)
        return self.runner.climb(start, self.runner.data.pilot_count, errors, noise, 100)

    def is_settled(self, climb: Climb) -> bool:
        return (
            climb.count == self.runner.data.pilot_count
            and climb.errors < ROUGHLY * self.redundant**0.5
        )
