"""Joint maximum a posteriori: sections II, III and IV of the paper."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Key

from bssjax._algorithms.base import Algorithm, Estimate, Problem, Step, hard_estimate, rows
from bssjax._algorithms.updates import update_classes, update_mixing
from bssjax._inference import conditional
from bssjax._model.checks import check_choice, check_learn
from bssjax._model.containers import Model, source_moments
from bssjax._model.sampling import sample


@dataclass(frozen=True)
class JMAP(Algorithm):
    """Section II: maximise p(A, s | x) over each source in turn, then over A.

    The mixture and the noise are known. No label is enumerated, so the cost is linear in n q. The
    objective is log p(x, s, A).
    """

    learn: tuple[str, ...] = ("mixing",)

    def __post_init__(self) -> None:
        object.__setattr__(self, "learn", check_learn(self.learn, ("mixing",)))

    def init(self, key: Key[Array, ""], model: Model, problem: Problem) -> Estimate:
        mean, _ = source_moments(model.mixture)
        centred = problem.x - (model.offset + model.mixing @ mean)[None]
        sources = mean[None] + centred @ jnp.linalg.pinv(model.mixing).T
        return sources, jnp.zeros(sources.shape, jnp.int32)

    def step(self, key: Key[Array, ""], model: Model, state: Estimate, problem: Problem) -> Step:
        # 1. Each source, given the others.
        sources, labels = conditional.update_sources(model, rows(problem), state[0])
        # 2. The mixing matrix, given the sources.
        statistics = conditional.given_sources(model, rows(problem), sources)
        new = model
        if "mixing" in self.learn:
            new = model.replace(mixing=update_mixing(statistics, problem.prior))
        objective = problem.log_posterior(conditional.given_sources(new, rows(problem), sources))
        # The sources can still be moving while A stands still.
        moved = jnp.maximum(_change(sources, state[0]), _change(new.mixing, model.mixing))
        return Step(new, (sources, labels), objective, moved)

    def estimate(self, model: Model, state: Estimate, problem: Problem) -> Estimate:
        return state


def _change(new: Inexact[Array, "a b"], old: Inexact[Array, "a b"]) -> Float[Array, ""]:
    new, old = jax.lax.stop_gradient((new, old))
    return jnp.linalg.norm(new - old) / jnp.linalg.norm(new)


@dataclass(frozen=True)
class HierarchicalJMAP(Algorithm):
    """Section III: classify each sample, take theta_xz for its sources, then update A.

    With "means" or "variances" in `learn` it is section IV, which first estimates those from a
    classification of each source. `variance_prior` says what the Gamma prior is on: "component",
    the precision psi of a Gaussian (the paper's choice (i)), or "total", lambda = 1 / (1/psi +
    1/phi), which includes the noise (choice (ii)). The objective is log p(x, z) + log prior;
    section IV takes it just before the update of A, which spares a pass.
    """

    learn: tuple[str, ...] = ("mixing",)
    variance_prior: str = "component"

    def __post_init__(self) -> None:
        learn = check_learn(self.learn, ("mixing", "means", "variances"))
        object.__setattr__(self, "learn", learn)
        check_choice("variance_prior", self.variance_prior, ("component", "total"))

    @property
    def _learns_mixture(self) -> bool:
        return "means" in self.learn or "variances" in self.learn

    def init(self, key: Key[Array, ""], model: Model, problem: Problem) -> Any:
        if self._learns_mixture:
            return sample(key, model, len(problem.x)).sources
        return problem.statistics(model, "point")

    def step(self, key: Key[Array, ""], model: Model, state: Any, problem: Problem) -> Step:
        if self._learns_mixture:
            return self._step_with_mixture(key, model, state, problem)
        # 3. The mixing matrix, given the sources that the last pass summed.
        if "mixing" in self.learn:
            model = model.replace(mixing=update_mixing(state, problem.prior))
        # 1 and 2. The labels and the sources, for the next step and for the objective.
        statistics = problem.statistics(model, "point")
        return Step(model, statistics, problem.log_posterior(statistics))

    def _step_with_mixture(
        self, key: Key[Array, ""], model: Model, sources: Inexact[Array, "T n"], problem: Problem
    ) -> Step:
        # 1 and 2. Classify each source given the others; the mean and variance of each class.
        mixture = update_classes(
            key, model, rows(problem), sources, problem.prior, self.learn, self.variance_prior
        )
        model = model.replace(mixture=mixture)
        # 3 and 4. The joint labels, and the sources.
        sources, _ = hard_estimate(model, problem)
        statistics = problem.statistics(model, "point")
        # 5. The mixing matrix.
        if "mixing" in self.learn:
            model = model.replace(mixing=update_mixing(statistics, problem.prior))
        return Step(model, sources, problem.log_posterior(statistics))

    def estimate(self, model: Model, state: Any, problem: Problem) -> Estimate:
        return hard_estimate(model, problem)
