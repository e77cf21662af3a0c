"""What differs between real and complex numbers. For real arrays each of these costs nothing.

With d real parts to a number, a Gaussian, circular if complex, has the log-density

    -(d / 2) (x' inv(C) x + log det(2 pi C / d)),    where ' is the conjugate transpose.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, else NumPy."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def n_parts(like: Any) -> int:
    """d: 2 for a complex array or dtype, else 1."""
    return 2 if getattr(like, "dtype", like).kind == "c" else 1


def real_dtype(dtype: Any) -> np.dtype:
    return np.dtype(np.finfo(dtype).dtype)


def widest(like: Any) -> np.dtype:
    return np.dtype(np.complex128 if n_parts(like) == 2 else np.float64)


def cast(tree: Any, dtype: np.dtype) -> Any:
    """Every leaf as a NumPy array of this precision. Real leaves stay real."""
    real = real_dtype(dtype)
    both = {1: real, 2: np.result_type(real, np.complex64)}
    return jax.tree.map(lambda leaf: np.asarray(leaf, both[n_parts(np.asarray(leaf))]), tree)


def power(values: Any) -> Any:
    """|values|^2, which unlike `abs` has a derivative at 0."""
    return values**2 if n_parts(values) == 1 else values.real**2 + values.imag**2


def adjoint(matrices: Any) -> Any:
    return matrices.conj().mT


def phase(values: Any) -> Any:
    """values / |values|, and 1 at 0."""
    size = abs(values)
    return (values + (size == 0)) / (size + (size == 0))


def least(values: Any, axis: int = 0) -> Any:
    """`values.min(axis)`, for what is differentiated. JAX's own derivative looks for the entries
    that equal the minimum, and is NaN if XLA computes them again with another rounding."""
    if namespace(values) is np:
        return values.min(axis)
    return jnp.take_along_axis(values, values.argmin(axis, keepdims=True), axis).squeeze(axis)


def greatest(values: Any, axis: int = 0) -> Any:
    return -least(-values, axis)


def log_normalizer(like: Any) -> float:
    """Minus the log-density of a standard Gaussian number at 0."""
    return n_parts(like) / 2 * math.log(2 * math.pi / n_parts(like))


def split_parts(values: Array, axis: int = 0) -> Float[Array, "..."]:
    """The real parts, followed along an axis by the imaginary ones if there are any."""
    return values if n_parts(values) == 1 else jnp.concatenate([values.real, values.imag], axis)


def join_parts(parts: Float[Array, "..."], like: Any, axis: int = 0) -> Array:
    return parts if n_parts(like) == 1 else jax.lax.complex(*jnp.split(parts, 2, axis))


def flatten(tree: Any) -> tuple[Float[Array, " P"], Callable[[Array], Any]]:
    """A pytree as one real vector, and the way back."""
    leaves, layout = jax.tree.flatten(tree)
    vector, unravel = ravel_pytree([split_parts(jnp.ravel(leaf)) for leaf in leaves])

    def unflatten(vector: Float[Array, " P"]) -> Any:
        pairs = zip(unravel(vector), leaves, strict=True)
        joined = [join_parts(new, old).reshape(old.shape) for new, old in pairs]
        return jax.tree.unflatten(layout, joined)

    return vector, unflatten
