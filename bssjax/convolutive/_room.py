"""The model of a room, and what follows from it in one bin: likelihood, posterior and a step.

Within this module time is the last axis, x is whitened, and the noise is one more source, the
last, whose variance is 1. docs/derivations.md derives the step.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from bssjax._model.algebra import adjoint, power
from bssjax.convolutive._hermitian import Packed, Parts, invert, outer, pack, times, unpack

# The share of each source's power that has no direction. It bounds the condition number of every
# covariance by m / DIFFUSE, which float32 can still invert.
DIFFUSE = 1e-4
# The prior on each spatial covariance is one more frame, with this power in every direction.
PRIOR_POWER = 0.03
# The least variance, where a bin's mean is 1. It keeps a silent source from underflow.
FLOOR = 1e-6
# A component this far below a bin's strongest is rounding, or a microphone that adds nothing.
_WEAKEST = 1e-5
# The entries of the covariances in a block of bins, which then stays in a processor's cache.
_BLOCK = 2**17


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Room:
    """In bin f and frame t, x = sum_j c_j + noise, each a circular Gaussian vector (m,):

        c_j ~ N(0, variances[f, t, j] B spatial[f, j] B'),    noise ~ N(0, B noise[f] B').

    B = `basis[f]` has orthogonal columns, and B B' is the bin's covariance. In that basis float32
    resolves the small differences between close microphones. `basis` and `noise` are (bins, m, m),
    `spatial` is (bins, n, m, m), and `variances` is (bins, frames, n).
    """

    basis: Complex[Array, "bins m m"]
    spatial: Complex[Array, "bins n m m"]
    noise: Complex[Array, "bins m m"]
    variances: Float[Array, "bins frames n"]

    @property
    def source_power(self) -> Float[Array, "bins frames n"]:
        """The variance of each source's coefficients, as a mean over the microphones."""
        return self.variances * gains(self)


def gains(room: Room) -> Float[Array, "bins 1 n"]:
    """Each source's mean power at the microphones, for a variance of 1."""
    along_axes = room.spatial.diagonal(0, 2, 3).real * axis_powers(room.basis)[:, None]
    return along_axes.mean(-1)[:, None]


def packed_covariances(room: Room) -> Float[Array, "bins n+1 m m"]:
    return pack(jnp.concatenate([room.spatial, room.noise[:, None]], 1))


def principal_axes(spectra: Complex[Array, "bins frames m"]) -> Complex[Array, "bins m m"]:
    """A `Room`'s basis, with the weakest axis first. It is a constant to `grad`.

    This is the package's one call of LAPACK, and its inverse needs none: two batched calls at once
    can each wait for ever for the other's thread, on two cores.
    """
    spectra = jax.lax.stop_gradient(spectra)
    count = jnp.maximum(count_heard(spectra), 1)[:, None, None]
    powers, axes = jnp.linalg.eigh(spectra.mT @ spectra.conj() / count)
    # For a dead microphone, an empty band, and silence.
    floor = _WEAKEST * (powers[:, -1:] + _WEAKEST * powers[:, -1].mean())
    floor += jnp.finfo(powers.dtype).tiny ** 0.75
    return axes * jnp.sqrt(jnp.maximum(powers, 0) + floor)[:, None]


def axis_powers(basis: Complex[Array, "bins m m"]) -> Float[Array, "bins m"]:
    return power(basis).sum(1)


def whiten(
    basis: Complex[Array, "bins m m"], spectra: Complex[Array, "bins frames m"]
) -> Complex[Array, "bins m frames"]:
    return adjoint(basis / axis_powers(basis)[:, None]) @ spectra.mT


def over_bins(function: Callable[..., Any], x: Complex[Array, "bins m T"], *arrays: Array) -> Any:
    """`function` of x's parts and the arrays, vmapped over one block of bins after another."""
    n_bins, m, n_frames = x.shape
    n_blocks = math.ceil(n_bins / max(1, _BLOCK // (m * m * n_frames)))
    size = math.ceil(n_bins / n_blocks)

    # Padded, since `lax.map` would compile the function again for a last, smaller block.
    def split(array: Array) -> Array:
        widths = [(0, n_blocks * size - n_bins)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, widths, "edge").reshape(n_blocks, size, *array.shape[1:])

    blocks = jax.tree.map(split, ((x.real, x.imag), *arrays))
    found = jax.lax.map(jax.checkpoint(lambda block: jax.vmap(function)(*block)), blocks)
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[:n_bins], found)


def diffused(matrices: Array) -> Array:
    m = matrices.shape[-1]
    trace = jnp.trace(matrices, axis1=-2, axis2=-1)
    return matrices + jnp.einsum(
        "...,ab->...ab", DIFFUSE / m * trace, jnp.eye(m, dtype=trace.dtype)
    )


def _with_noise(variances: Float[Array, "n T"]) -> Float[Array, "n+1 T"]:
    return jnp.concatenate([variances, jnp.ones_like(variances[:1])])


def _precision(
    covariances: Float[Array, "n+1 m m"], variances: Float[Array, "n T"]
) -> tuple[Packed, Float[Array, " T"]]:
    return invert(jnp.einsum("jab,jt->abt", diffused(covariances), _with_noise(variances)))


def posterior_mean(
    x: Parts, covariances: Array, variances: Array, basis: Complex[Array, "m m"]
) -> Complex[Array, "n m T"]:
    """The multichannel Wiener filter, whose images are at the microphones, not whitened."""
    score = jax.lax.complex(*times(_precision(covariances, variances)[0], x))
    filters = jnp.einsum("ab,jbc->jac", basis, unpack(diffused(covariances[:-1])))
    return jnp.einsum("jac,ct->jat", filters, score) * variances[:, None]


def step(
    x: Parts,
    covariances: Float[Array, "n+1 m m"],
    variances: Float[Array, "n T"],
    mode: Float[Array, "n T"],
    *,
    shape: float,
    learn_spatial: bool,
) -> tuple[Float[Array, ""], tuple[Array, Array]]:
    """The log-posterior, less constants, and covariances and variances at which it is no lower.

    Each log variance has the prior shape (log(mode / v) - mode / v). A coefficient that is exactly
    zero is missing: digital silence says nothing of a room's noise.
    """
    heard = ((x[0] != 0) | (x[1] != 0)).any(0).astype(variances.dtype)
    precision, log_det = _precision(covariances, variances)
    score = times(precision, x)
    scatter = outer(score)
    ratio = mode / variances
    objective = (
        -jnp.sum(heard * log_det)
        - jnp.sum(x[0] * score[0] + x[1] * score[1])
        + shape * jnp.sum(jnp.log(ratio) - ratio + 1)
        + _log_prior(covariances)
    )

    def along_sources(matrices: Packed) -> Float[Array, "n T"]:
        return jnp.maximum(jnp.einsum("jab,abt->jt", diffused(covariances[:-1]), matrices), 0)

    expected = along_sources(precision) * heard[None] * variances + shape
    observed = along_sources(scatter) * variances + shape * ratio
    new = variances * jnp.sqrt(observed / expected)
    if learn_spatial:
        weights = _with_noise(new) * heard[None], _with_noise(variances * (variances / new))
        sums = (
            unpack(diffused(jnp.einsum("jt,abt->jab", weight, matrices)))
            for weight, matrices in zip(weights, (precision, scatter), strict=True)
        )
        covariances = pack(_spatial_step(unpack(covariances), *sums))
    return objective, (covariances, new)


def _log_prior(covariances: Float[Array, "n+1 m m"]) -> Float[Array, ""]:
    inverse, log_det = invert(jnp.moveaxis(covariances, 0, -1))
    return -jnp.sum(log_det + PRIOR_POWER * jnp.trace(inverse))


def _spatial_step(
    old: Complex[Array, "k m m"],
    expected: Complex[Array, "k m m"],
    observed: Complex[Array, "k m m"],
) -> Complex[Array, "k m m"]:
    """A natural gradient step, as long as keeps the bound falling and the matrix positive."""
    both = _product(old, expected)
    rate = 1 / (1 + jnp.sqrt((both * both.mT).real.sum((1, 2)).clip(FLOOR)))
    prior = PRIOR_POWER * jnp.eye(old.shape[-1], dtype=old.dtype)[None] - old
    new = old + rate[:, None, None] * (_product(_product(old, observed) - both, old) + prior)
    return (new + adjoint(new)) / 2


def _product(left: Array, right: Array) -> Array:
    """left @ right, without a library call for each small matrix."""
    return (left[..., None] * right[:, None]).sum(2)


def count_heard(spectra: Complex[Array, "bins frames m"]) -> Float[Array, " bins"]:
    return (spectra != 0).any(-1).sum(-1).astype(spectra.real.dtype)
