"""Penalized expectation-maximisation: section V of the paper."""

from dataclasses import dataclass

from jaxtyping import Array, Key

from bssjax._algorithms.base import (
    Estimate,
    Problem,
    Stationary,
    Step,
    hard_estimate,
    posterior_gradient,
    soft_estimate,
)
from bssjax._algorithms.updates import update_mixture, update_sensors
from bssjax._inference.engines import ENGINES
from bssjax._inference.results import Statistics
from bssjax._model.checks import check_choice, check_learn
from bssjax._model.containers import Model, take_learnt


@dataclass(frozen=True)
class PenalizedEM(Stationary):
    """Section V: EM on the log-posterior log p(x | parameters) + log prior, its objective.

    With `expectation="map"`, as published, the update of A keeps only each sample's most probable
    label. "exact" sums over all labels, and never lowers the objective; "ep" approximates that
    sum for many sources, and "auto" chooses between the two. `learn` may add "weights", "noise"
    and "offset". EM slows down as the noise falls: prefer `QuasiNewton` there.
    """

    learn: tuple[str, ...] = ("mixing", "means", "variances")
    expectation: str = "map"

    def __post_init__(self) -> None:
        object.__setattr__(self, "learn", check_learn(self.learn))
        check_choice("expectation", self.expectation, ("map", *ENGINES))

    def _expect(self, model: Model, problem: Problem) -> Statistics:
        return problem.statistics(model, "exact" if self.expectation == "map" else self.expectation)

    def init(self, key: Key[Array, ""], model: Model, problem: Problem) -> Statistics:
        return self._expect(model, problem)

    def step(self, key: Key[Array, ""], model: Model, state: Statistics, problem: Problem) -> Step:
        # 1. The mixtures, weighted by p(z | x).
        mixture = update_mixture(state, problem.prior, self.learn)
        # 2 to 4. The labels and the sources under the new mixtures.
        if self.expectation == "map":
            state = problem.statistics(model.replace(mixture=mixture), "map")
        # 5. The mixing matrix.
        model = update_sensors(state, problem.prior, self.learn).replace(mixture=mixture)
        state = self._expect(model, problem)
        return Step(model, state, problem.log_posterior(state))

    def estimate(self, model: Model, state: Statistics, problem: Problem) -> Estimate:
        if self.expectation == "map":
            return hard_estimate(model, problem)
        return soft_estimate(model, problem, self.expectation)

    def gradient(self, model: Model, problem: Problem) -> Model:
        gradient = super().gradient(model, problem)
        if self.expectation != "map":
            return gradient
        soft = posterior_gradient(self._expect(model, problem), problem.prior)
        return take_learnt(("weights", "means", "variances"), soft, gradient)
