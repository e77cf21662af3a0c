"""Error bars for the mixing matrix, from the curvature of the log-posterior."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Key

from bssjax._algorithms.base import Problem
from bssjax._algorithms.quasi_newton import QuasiNewton
from bssjax._inference.engines import count_labels
from bssjax._inference.queries import Data, check_query
from bssjax._loop import implicit
from bssjax._model.algebra import n_parts, phase, power
from bssjax._model.checks import check_count, check_learn, check_model, check_prior, fixed_key
from bssjax._model.containers import PARAMETERS, Model, Prior, source_moments
from bssjax._model.sampling import sample
from bssjax._runtime.tracing import compiled

_MOST_PARAMETERS = 6000


def standard_errors(
    model: Model,
    x: Data,
    prior: Prior | None = None,
    *,
    learn: Iterable[str] = PARAMETERS,
    expectation: str = "auto",
) -> Float[Array, "m n"]:
    """Standard errors (m, n) of the mixing matrix of a model that was fitted to x (T, m).

    They are sqrt(diag(inv(H))), with H minus the Hessian of the log-posterior in all of `learn`,
    so give the `prior` and `learn` of the fit. A free scale is taken as fixed by each source's
    prior variance, and a free phase by each column's largest entry. Of a complex entry it is the
    root of E|error|^2. An entry that the data do not determine gets infinity. Negative curvature,
    as where a weight or a variance has run towards 0, counts by its size, so these errors do not
    show that the model is at an optimum. The cost is one pass over x for each parameter.
    """
    algorithm = QuasiNewton(check_learn(learn), expectation)
    if "mixing" not in algorithm.learn:
        raise ValueError('learn must include "mixing", whose errors these are')
    model, samples = check_query(model, x)
    if (size := sum(leaf.size for leaf in jax.tree.leaves(model))) > _MOST_PARAMETERS:
        raise ValueError(f"the model has {size} parameters, and the limit is {_MOST_PARAMETERS}")
    problem = Problem(samples, check_prior(prior, model), count_labels(model.mixture))
    return _standard_errors(model, problem, algorithm)


@compiled("algorithm")
def _standard_errors(model: Model, problem: Problem, algorithm: QuasiNewton) -> Float[Array, "m n"]:
    gradient, locate, nowhere = implicit.equations(algorithm, model, problem)
    hessian = implicit.form_matrix(implicit.curvature(gradient, nowhere, model, problem), nowhere)
    information, axes = jnp.linalg.eigh(hessian)
    information *= implicit.count_samples(problem) * n_parts(model.mixing)

    def mixing(step: Float[Array, " P"]) -> Array:
        moved = locate(step, model)
        if not implicit.free_directions(algorithm.learn, problem.prior)[1]:
            return moved.mixing
        ratio = source_moments(moved.mixture)[1] / source_moments(model.mixture)[1]
        turn = implicit.leading_entries(model, model) / implicit.leading_entries(moved, model)
        return moved.mixing * (jnp.sqrt(ratio) * phase(turn))[None]

    responses = jax.vmap(lambda axis: jax.jvp(mixing, (nowhere,), (axis,))[1])(axes.T)
    # A preconditioned step of 1 is about the whole signal. No direction can be less certain than
    # that, and an entry that comes near it is not determined at all.
    var = (power(responses) / jnp.maximum(abs(information), 1)[:, None, None]).sum(0)
    return jnp.where(var > 0.05 * (power(responses)).sum(0), jnp.inf, jnp.sqrt(var))


def cramer_rao_bound(
    model: Model,
    n_samples: int,
    *,
    learn: Iterable[str] = PARAMETERS,
    n_simulated: int = 100_000,
    key: Key[Array, ""] | None = None,
) -> Float[Array, "m n"]:
    """The least variance (m, n) of an unbiased estimate of each entry of A, from `n_samples`.

    It is diag(inv(F)) / n_samples, with F the Fisher information of one sample in all of `learn`,
    averaged over `n_simulated` draws from the model. `learn=("mixing",)` gives the bound when all
    else is known.
    """
    n_samples = check_count("n_samples", n_samples)
    model = check_model(model)
    x = sample(fixed_key() if key is None else key, model, n_simulated).x
    return standard_errors(model, x, learn=learn) ** 2 * (n_simulated / n_samples)
