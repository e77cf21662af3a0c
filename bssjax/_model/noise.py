"""The three forms of the noise covariance R: scalar, diagonal and full."""

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Inexact

from bssjax._model.algebra import adjoint

NoiseVar = Inexact[Array, "..."]


def covariance(noise_var: NoiseVar, n_sensors: int) -> Inexact[Array, "m m"]:
    if noise_var.ndim == 2:
        return noise_var
    return jnp.diag(jnp.broadcast_to(noise_var, (n_sensors,)))


def root(noise_var: NoiseVar, n_sensors: int) -> Inexact[Array, "m m"]:
    """The lower-triangular L with L L' = R."""
    if noise_var.ndim == 2:
        return jnp.linalg.cholesky(noise_var)
    return covariance(jnp.sqrt(noise_var), n_sensors)


def whitener(noise_var: NoiseVar, n_sensors: int) -> Inexact[Array, "m m"]:
    """The inverse of `root`."""
    if noise_var.ndim == 2:
        identity = jnp.eye(n_sensors, dtype=noise_var.dtype)
        return solve_triangular(root(noise_var, n_sensors), identity, lower=True)
    return covariance(1 / jnp.sqrt(noise_var), n_sensors)


def average_to_form(matrix: Inexact[Array, "m m"], like: NoiseVar) -> NoiseVar:
    """The covariance of the form of `like` that is nearest to `matrix`."""
    if like.ndim == 2:
        return (matrix + adjoint(matrix)) / 2
    diagonal = jnp.diagonal(matrix).real
    return diagonal if like.ndim == 1 else diagonal.mean()


def sum_to_form(gradient: Inexact[Array, "m m"], like: NoiseVar) -> NoiseVar:
    """A gradient in R as a gradient in a `noise_var` of the form of `like`."""
    return average_to_form(gradient, like) * (len(gradient) if like.ndim == 0 else 1)
