"""Scores against a known truth. Each takes the estimate first, and works under `jit` and `vmap`.

Separation cannot know the order, sign or phase, or scale of the sources, so the scores ignore them.
The one exception is the paper's `performance_index`, which depends on the sources' relative scales.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from bssjax._model.algebra import adjoint, phase, power
from bssjax._runtime.tracing import compiled, is_traced

__all__ = [
    "amari_distance",
    "column_angle",
    "label_error",
    "match_columns",
    "mse",
    "performance_index",
    "sdr",
]


def _check(estimate: Array, truth: Array) -> None:
    if np.ndim(truth) != 2 or np.shape(estimate) != np.shape(truth):
        raise ValueError(
            f"estimate and truth must be matrices of one shape, not {np.shape(estimate)} and "
            f"{np.shape(truth)}"
        )


def assign(similarity: Float[Array, "n n"]) -> Int[Array, " n"]:
    """For each row, its column in the best one-to-one matching."""
    from optax.assignment import hungarian_algorithm  # slow to import

    cost = -jnp.nan_to_num(jax.lax.stop_gradient(similarity))
    rows, columns = hungarian_algorithm(cost)
    return jnp.zeros_like(columns).at[rows].set(columns)


def _unit(columns: Inexact[Array, "a n"]) -> Inexact[Array, "a n"]:
    columns = columns.astype(jnp.result_type(columns, float))
    squares = power(columns).sum(0, keepdims=True)
    return columns * jax.lax.rsqrt(jnp.where(squares == 0, 1, squares))


def _centred(signals: Inexact[Array, "T n"]) -> Inexact[Array, "T n"]:
    return signals - signals.mean(0, keepdims=True)


def _match(estimate: Inexact[Array, "a n"], truth: Inexact[Array, "a n"]) -> tuple[Array, Array]:
    """The order and the phases that bring the estimate's columns nearest to the truth's."""
    _check(estimate, truth)
    cosines = adjoint(_unit(truth)) @ _unit(estimate)
    order = assign(abs(cosines))
    return order, phase(jnp.diagonal(cosines[:, order])).conj()


def _chords(estimate: Inexact[Array, "a n"], truth: Inexact[Array, "a n"]) -> Float[Array, " n"]:
    """Distances between matched unit columns, which keep their precision at small angles."""
    order, signs = _match(estimate, truth)
    estimate = _unit(estimate)[:, order] * signs[None]
    chords = jnp.linalg.norm(estimate - _unit(truth), axis=0)
    return jnp.where(estimate.any(0), chords, 2**0.5)  # a column of zeros is at a right angle


def _transfer(estimate: Inexact[Array, "m n"], truth: Inexact[Array, "m n"]) -> Float[Array, "n n"]:
    _check(estimate, truth)
    if truth.shape[1] > truth.shape[0]:
        raise ValueError("this score needs at least as many sensors as sources: use column_angle")
    return abs(jnp.linalg.pinv(estimate, rtol=0) @ truth)


def _off_peak(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """The sum over rows and over columns of all but the largest entry, relative to that one."""
    both = jnp.concatenate([matrix, matrix.T])
    peak = jnp.arange(len(matrix))[None] == both.argmax(1, keepdims=True)
    return jnp.where(peak, 0, both / both.max(1, keepdims=True)).sum()


@compiled()
def match_columns(
    estimate: Inexact[Array, "m n"], truth: Inexact[Array, "m n"]
) -> Inexact[Array, "m n"]:
    """The estimate (m, n) with the order and the signs or phases of the truth's columns."""
    order, signs = _match(estimate, truth)
    return estimate[:, order] * signs[None]


@compiled()
def performance_index(estimate: Inexact[Array, "m n"], truth: Inexact[Array, "m n"]) -> Array:
    """The paper's index of a mixing matrix (m, n), in dB. With S = pinv(estimate) truth,

    10 log10 (1/2) [sum_i (sum_j S_ij^2 / max_l S_il^2 - 1) + the same over columns].
    """
    return 10 * jnp.log10(_off_peak(_transfer(estimate, truth) ** 2) / 2)


@compiled()
def amari_distance(estimate: Inexact[Array, "m n"], truth: Inexact[Array, "m n"]) -> Array:
    """From 0 to 1, for mixing matrices (m, n) scaled to unit columns, S = pinv(estimate) truth:

    [sum_i (sum_j |S_ij| / max_l |S_il| - 1) + the same over columns] / (2 n (n - 1)).
    """
    transfer = _transfer(_unit(estimate), _unit(truth))
    return _off_peak(transfer) / max(2 * len(transfer) * (len(transfer) - 1), 1)


@compiled()
def column_angle(estimate: Inexact[Array, "m n"], truth: Inexact[Array, "m n"]) -> Array:
    """The mean angle in degrees between matched columns of two mixing matrices (m, n)."""
    return jnp.degrees(2 * jnp.arcsin(_chords(estimate, truth) / 2)).mean()


@compiled()
def sdr(estimate: Inexact[Array, "T n"], truth: Inexact[Array, "T n"]) -> Array:
    """Signal to distortion in dB of sources (T, n): -10 log10 mean(1 - correlation^2)."""
    return -10 * jnp.log10(_unexplained(estimate, truth).mean())


def _unexplained(
    estimate: Inexact[Array, "T n"], truth: Inexact[Array, "T n"]
) -> Float[Array, " n"]:
    """For each true source, 1 - correlation^2 with its match."""
    order, _ = _match(_centred(estimate), _centred(truth))
    estimate, truth = _unit(_centred(estimate))[:, order], _unit(_centred(truth))
    return power(truth - estimate * (estimate.conj() * truth).sum(0, keepdims=True)).sum(0)


@compiled()
def mse(estimate: Inexact[Array, "T n"], truth: Inexact[Array, "T n"]) -> Array:
    """The mean squared error of sources (T, n), each regressed on to the true one it matches."""
    return (_unexplained(estimate, truth) * truth.var(0)).mean()


def label_error(
    estimate: Int[Array, "T n"], truth: Int[Array, "T n"], n_labels: int | None = None
) -> Array:
    """The share of wrong labels (T, n), after the best matching of sources and of their labels.

    For a constellation it is the symbol error rate, whichever of its symmetries the fit found.

    A label of `n_labels` or more counts as wrong. By default there is room for all of them or,
    under `jit` and `vmap`, where they cannot be seen, for 16.
    """
    if n_labels is None:
        labels = estimate, truth
        n_labels = 16 if is_traced(labels) else 1 + max(int(np.max(one)) for one in labels)
    return _label_error(estimate, truth, n_labels)


@compiled("n_labels")
def _label_error(estimate: Int[Array, "T n"], truth: Int[Array, "T n"], n_labels: int) -> Array:
    _check(estimate, truth)
    guessed, true = (jax.nn.one_hot(labels, n_labels) for labels in (estimate, truth))
    confusions = jnp.einsum("tia,tjb->ijab", true, guessed)

    def best_total(matrix: Float[Array, "a a"]) -> Float[Array, ""]:
        return jnp.trace(matrix[:, assign(matrix)])

    return 1 - best_total(jax.vmap(jax.vmap(best_total))(confusions)) / truth.size
