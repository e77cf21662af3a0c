"""What the engines ask of a prior on the sources."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Inexact, Key

from bssjax._model.algebra import n_parts

Values = Inexact[Array, " n"]
Reals = Float[Array, " n"]


class Container:
    def __post_init__(self) -> None:
        # A nested list would be a pytree of scalars instead of one leaf.
        for name, value in vars(self).items():
            if type(value) in (list, tuple) and self._holds_numbers(name):
                try:
                    kind = complex if np.iscomplexobj(value) else float
                    object.__setattr__(self, name, np.asarray(value, kind))
                except (TypeError, ValueError) as error:
                    raise ValueError(
                        f"{name} must be a rectangular array of numbers "
                        "(pad a source that has fewer Gaussians with weight 0)"
                    ) from error

    def _holds_numbers(self, name: str) -> bool:
        return True

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


class SourcePrior(Container):
    """A prior p(s) = prod_j p_j(s_j) on n independent sources, for `Model.mixture`.

    Subclass it as a frozen dataclass, register that with `jax.tree_util.register_dataclass`, and
    write `log_marginal` and `moments` in `jax.numpy`. The fields are arrays that may take any
    value, so keep a scale as its log. `QuasiNewton` learns them as "source_prior".
    `check_source_prior` tests your methods against each other.

    Methods see one sample: y and var are (n,). For complex y, the Gaussian is circular.
    """

    # If true, the methods describe independent factors, and the sources are those given their sum.
    _sums_to_one = False

    def _log_sum_density(self) -> Any:
        """What that condition takes from a sample's log-likelihood."""
        return 0.0

    def _holds_numbers(self, name: str) -> bool:
        # A user's field may be static, or a pytree such as a network's layers.
        value = getattr(self, name)
        return isinstance(value, list) and all(map(np.isscalar, jax.tree.leaves(value)))

    def log_marginal(self, y: Values, var: Reals) -> Reals:
        """log Z_j(y_j, var_j), (n,), where Z = the integral of p_j(s) N(y; s, var) over s."""
        raise NotImplementedError(f"{type(self).__name__} must define log_marginal(y, var)")

    def moments(self) -> tuple[Values, Reals]:
        """Each source's mean and variance, (n,) each. Where there is none, give a typical one."""
        raise NotImplementedError(f"{type(self).__name__} must define moments()")

    def tilted_moments(self, y: Values, var: Reals) -> tuple[Values, Reals]:
        """Optional: the mean and variance (n,) of p_j(s) N(y; s, var) / Z.

        By default they are y + var dlogZ/dy and var + var^2 d2logZ/dy2, by differentiation.
        """
        mean, spread, step = y, var, var / n_parts(y)
        for unit in (1, 1j)[: n_parts(y)]:
            direction = jnp.full_like(y, unit)

            def slope(y: Values, direction: Values = direction) -> Reals:
                return jax.jvp(lambda y: self.log_marginal(y, var), (y,), (direction,))[1]

            first, second = jax.jvp(slope, (y,), (direction,))
            mean, spread = mean + unit * step * first, spread + step**2 * second
        return mean, jnp.maximum(spread, jnp.finfo(var.dtype).eps * var)

    def tilted_quantile(self, y: Values, var: Reals, level: Reals) -> Values:
        """Optional: the quantiles (n,) of that law at `level` (n,). By default, a Gaussian's."""
        mean, spread = self.tilted_moments(y, var)
        reach = ndtri(level) * jnp.sqrt(spread / n_parts(y))
        return mean + (reach if n_parts(y) == 1 else (1 + 1j) * reach)

    def sample(self, key: Key[Array, ""]) -> Values:
        """Optional: one draw (n,), for `bssjax.sample`."""
        raise NotImplementedError(f"to draw from {type(self).__name__}, define its sample(key)")

    def for_sample(self, data: Any) -> "SourcePrior":
        """Optional: the prior of one sample, from its row of `prior_data`."""
        raise NotImplementedError(
            f"for prior_data, {type(self).__name__} must define for_sample(data)"
        )
