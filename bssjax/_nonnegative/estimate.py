"""The stages in a row, as one pure function."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bssjax._inference.samples import Samples
from bssjax._loop.driver import Status
from bssjax._model.checks import check_count, check_data
from bssjax._nonnegative import stages
from bssjax._nonnegative.posterior import describe
from bssjax._nonnegative.subspace import least_squares
from bssjax._nonnegative.unmix import unmix
from bssjax._runtime.tracing import all_finite, compiled
from bssjax._stages.constraints import Constraints, check_constraints, complete_constraints

# In float64 the fit goes this near to its optimum, in standard errors, since the derivative is
# that of the optimum itself.
_CONVERGED = 1e-7


def estimate_bounded(
    x: Any, given: Constraints, noise: str, sum_to_one: bool, max_iter: int, **refused: Any
) -> tuple[Any, ...]:
    """The fields of an `Estimate`."""
    x, n_sources = check_data(x), check_count("n_sources", given.n_sources)
    given = check_constraints(given, noise, x.shape[1], x.dtype)
    stages.refuse_options(x, given, **refused)
    stages.check_n_sources(n_sources, x.shape, sum_to_one)
    given = complete_constraints(given, x.shape[1], x.dtype, x.shape[1], "ep")
    static = n_sources, noise, bool(sum_to_one), check_count("max_iter", max_iter)
    return _estimate(x, given._replace(n_sources=None), *static)


@compiled("n_sources", "noise", "sum_to_one", "max_iter")
def _estimate(
    x: Float[Array, "T m"],
    given: Constraints,
    n_sources: int,
    noise: str,
    sum_to_one: bool,
    max_iter: int,
) -> tuple[Any, ...]:
    unit = jax.lax.stop_gradient(abs(x).max())
    z, given = x / unit, stages.in_units(given, unit)._replace(n_sources=n_sources)
    start, learns_noise = stages.begin(z, given, noise, sum_to_one)
    y, covariance, log_rest = least_squares(*start[:3], z, sum_to_one)
    found = unmix(
        Samples(y),
        covariance,
        start,
        _CONVERGED if x.dtype.itemsize == 8 else stages.TOLERANCE,
        sum_to_one=sum_to_one,
        learns_noise=learns_noise,
        max_iter=max_iter,
        differentiable=True,
    )
    model, history = found.model, found.history
    y, covariance, _ = least_squares(model.mixing, model.noise_var, found.misfit, z, sum_to_one)
    each = describe(model.mixture, found.crosstalk, None, Samples(y), covariance)
    objective = history.objective + log_rest.sum() - x.size * jnp.log(unit)
    history = replace(stages.from_units(history, unit), objective=objective)
    model = stages.from_units(model, unit)
    status = jnp.where(all_finite((model, each)), found.status, Status.NON_FINITE.value)
    return model, each["mean"], each["var"], None, history, found.n_iter, status
