"""The prior on a source that cannot be negative: a mixture of exponentials."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, Float, Key

from bssjax._model.algebra import namespace
from bssjax._model.blurred import bisect, mixture_moments
from bssjax._model.source_prior import Reals, SourcePrior

# Beyond this many standard deviations below 0, a continued fraction of so many terms gives a
# truncated Gaussian's moments to six digits. The direct formulas would cancel in float32.
_TAIL, _N_TERMS = 3.5, 9
# In standard deviations: an exponential has 1e-9 of its mass beyond.
_REACH = 20
# The matrix exponential is a short step, squared so many times in two ways: for rates up to 1e5.
_N_SHORT, _N_LONG = 18, 6


def simplex_axes(n_sources: int, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """Sources that sum to 1 are centre (n,) + axes (n, n - 1) u, for any u."""
    identity = np.eye(n_sources, dtype=dtype)
    return identity.mean(0), identity[:, 1:] - identity[:, :1]


def _truncated(z: Array) -> tuple[Array, Array, Array, Array]:
    """For N(z, 1) cut to the positive side: whether z is in the tail; the log of its mass, plus
    z^2 / 2 in the tail; its mean; and its variance."""
    in_tail = z < -_TAIL
    near, far = jnp.where(in_tail, 0, z), jnp.where(in_tail, -z, _TAIL)
    mass = erfc(-near / 2**0.5) / 2
    hazard = jnp.exp(-(near**2) / 2) / (mass * (2 * math.pi) ** 0.5)
    above, below, step = jnp.zeros_like(far), jnp.ones_like(far), 1 / far
    for term in range(_N_TERMS, 1, -1):  # second = term / (far + second), with one division
        above, below = term * below * step, below + above * step
    second = above / below
    first = 1 / (far + second)
    log_mass = jnp.log(jnp.where(in_tail, 1 / ((far + first) * (2 * math.pi) ** 0.5), mass))
    mean = jnp.where(in_tail, first, near + hazard)
    return in_tail, log_mass, mean, jnp.where(in_tail, first * (second - first), 1 - hazard * mean)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Exponentials(SourcePrior):
    """p_j(s) = sum_k w_jk rate_jk exp(-rate_jk s) for s >= 0, with w = softmax(logits).

    Both fields are (n, q). A high rate puts mass near 0, as a source that is often absent has.
    The methods also take fields (n, q, ...) with values (n, ...).
    """

    logits: Any
    log_rates: Any

    def _parts(self, y: Reals, var: Reals) -> tuple[Array, list, list, list, list]:
        """log Z; and for each exponential its probability, z, mean and variance given y."""
        spread, log_weights = jnp.sqrt(var), jax.nn.log_softmax(self.logits, 1)
        logs, zs, means, variances = [], [], [], []
        for k in range(self.logits.shape[1]):  # a list, which XLA fuses into one loop
            rate = jnp.exp(self.log_rates[:, k])
            z = y / spread - rate * spread
            in_tail, log_mass, mean, width = _truncated(z)
            exponent = jnp.where(in_tail, -(y**2) / (2 * var), rate * (rate * var / 2 - y))
            logs.append(log_weights[:, k] + self.log_rates[:, k] + exponent + log_mass)
            zs.append(z)
            means.append(spread * mean)
            variances.append(var * width)
        top = jax.lax.stop_gradient(functools.reduce(jnp.maximum, logs))
        heights = [jnp.exp(log - top) for log in logs]
        total = sum(heights[1:], heights[0])
        return top + jnp.log(total), [one / total for one in heights], zs, means, variances

    def log_marginal(self, y: Reals, var: Reals) -> Reals:
        return self._parts(y, var)[0]

    def tilted_moments(self, y: Reals, var: Reals) -> tuple[Reals, Reals]:
        _, chances, _, means, variances = self._parts(y, var)
        return mixture_moments(chances, means, variances)

    def tilted_quantile(self, y: Reals, var: Reals, level: Reals) -> Reals:
        _, *lists = self._parts(y, var)
        chances, z, means, variances = map(jnp.stack, lists)
        was_in_tail, log_mass, *_ = _truncated(z)

        def excess(value: Reals) -> Reals:
            cut = (value / jnp.sqrt(var))[None]
            in_tail, log_beyond, *_ = _truncated(z - cut)
            squares = jnp.where(was_in_tail, cut * (cut - 2 * z), in_tail * (z - cut) ** 2)
            return 1 - level - (chances * jnp.exp(log_beyond - log_mass - squares / 2)).sum(0)

        reach = _REACH * jnp.sqrt(variances)
        return bisect(excess, jnp.maximum((means - reach).min(0), 0), (means + reach).max(0))

    def moments(self) -> tuple[Any, Any]:
        xp = namespace(self)  # a result's NumPy arrays stay NumPy arrays
        weights, means = xp.exp(self.logits - self.logits.max()).T, xp.exp(-self.log_rates).T
        return mixture_moments(weights / weights.sum(0, keepdims=True), means, means**2)

    def sample(self, key: Key[Array, ""]) -> Reals:
        label_key, value_key = jax.random.split(key)
        labels = jax.random.categorical(label_key, self.logits)
        log_rates = jnp.take_along_axis(self.log_rates, labels[:, None], 1)[:, 0]
        return jax.random.exponential(value_key, labels.shape, log_rates.dtype) / jnp.exp(log_rates)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Fractions(Exponentials):
    """The same sources, given that they sum to 1. One rate for all is the flat law on the simplex.

    The methods are those of the factors, before that condition.
    """

    _sums_to_one = True
    sample = SourcePrior.sample  # a draw of the factors would not sum to 1

    def _log_sum_density(self) -> Float[Array, ""]:
        """Of the factors' sum, at 1. That sum is the time that a Markov chain takes to pass through
        one state of each source, so its density is a matrix exponential."""
        weights, rates = jax.nn.softmax(self.logits, 1), jnp.exp(self.log_rates)
        following = jnp.eye(len(rates), k=1, dtype=rates.dtype)
        onward = rates[:, :, None, None] * following[:, None, :, None] * weights[None, None]
        step = (onward.reshape(rates.size, -1) - jnp.diag(rates.ravel())) / 2 ** (
            _N_SHORT + _N_LONG
        )
        # The identity is left out at first, as it would round a short step away; and is put in
        # for the rest, as a small result would cancel against it.
        change = jax.lax.fori_loop(
            0, _N_SHORT, lambda _, old: 2 * old + old @ old, step + step @ step / 2
        )
        whole = jnp.linalg.matrix_power(change + jnp.eye(len(step), dtype=step.dtype), 2**_N_LONG)
        size = rates.shape[1]
        return jnp.log(weights[0] @ whole[:size, -size:] @ rates[-1])
