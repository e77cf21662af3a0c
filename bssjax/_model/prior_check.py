"""A user's source prior, tested against itself."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bssjax._model.algebra import n_parts, power
from bssjax._model.checks import check_any_prior, working_dtype
from bssjax._model.source_prior import SourcePrior

# The blurs, and how far the grid reaches, in standard deviations of a source.
_BLURS, _REACH = (1.0, 0.2), 24
# Values and blurs at which a prior must still be finite: a poor start, and a noise at -60 dB.
_FAR, _SHARP = 30.0, 1e-3
_N_DRAWS = 20_000


def check_source_prior(
    prior: SourcePrior, *, is_complex: bool = False, tolerance: float = 0.02
) -> None:
    """Raise a ValueError that names the first way in which a prior disagrees with itself.

    On a grid of y, at two blurs, Z = exp(log_marginal) must integrate to 1, have the mean of
    `moments` and its variance plus the blur's, and satisfy dZ/dvar = (d2Z/dy2) / 2. JAX's
    derivatives must match differences, and the optional methods must match Z. All must stay finite
    far in the tails. `tolerance` is relative; a prior with very heavy tails needs a larger one.
    """
    dtype = working_dtype(np.zeros(1, complex if is_complex else float))
    prior = jax.tree.map(jnp.asarray, check_any_prior(prior, dtype))
    mean, var = map(np.asarray, prior.moments())
    spread, d = np.sqrt(var), n_parts(dtype)

    @jax.jit
    @jax.vmap
    def evaluate(y: jax.Array, blur: jax.Array) -> tuple[jax.Array, ...]:
        log_z, of_blur = jax.jvp(lambda v: prior.log_marginal(y, v), (blur,), (blur,))
        level = jnp.full_like(blur, 0.5)
        by_slopes = SourcePrior.tilted_moments(prior, y, blur)
        given = *prior.tilted_moments(y, blur), prior.tilted_quantile(y, blur, level)
        return log_z, of_blur, *by_slopes, *given

    def at(units: np.ndarray, blur: float) -> list[np.ndarray]:
        y = (mean + spread * units[:, None]).astype(dtype)
        return list(map(np.asarray, evaluate(y, np.tile(blur**2 * var, (len(y), 1)))))

    def require(error: Any, message: str) -> None:
        if len(wrong := np.flatnonzero(~(abs(error) <= tolerance))):
            size = abs(error[wrong[0]])
            raise ValueError(
                f"{type(prior).__name__}, source {wrong[0]}: {message} (off by {size:.2g})"
            )

    step = min(_BLURS) / 8 * d**2
    axis = np.arange(-_REACH / d, _REACH / d, step)
    units = axis if d == 1 else np.add.outer(axis, 1j * axis).ravel()
    for blur in _BLURS:
        log_z, of_blur, centre, width, own_centre, own_width, median = at(units, blur)
        mass, y, tau = np.exp(log_z) * (step * spread) ** d, units[:, None], blur**2 * var
        require(mass.sum(0) - 1, "exp(log_marginal) does not integrate to 1 over y")
        require((mass * y).sum(0), "the mean of moments() is not that of log_marginal")
        require(
            (mass * power(y)).sum(0) - blur**2 - 1,
            "the variance of moments(), plus var, is not that of log_marginal",
        )
        pull = (centre - mean - spread * y) / np.sqrt(tau)
        # By parts, the integral of y Z' is -1 for each real part of y.
        moment = (mass * (pull * y.conj()).real).sum(0) / blur + 1
        require(moment, "JAX's derivative of log_marginal in y is not its slope")
        heat = of_blur - (power(pull) + width / tau - 1) * (d / 2)
        require((mass * abs(heat)).sum(0), "log_marginal is not a density blurred by variance var")
        apart = abs(own_centre - centre) / np.sqrt(tau) + abs(own_width - width) / tau
        require((mass * apart).sum(0), "tilted_moments does not follow from log_marginal")
        beyond = np.maximum(abs(median - centre) - np.sqrt(width), 0) / np.sqrt(tau)
        require((mass * beyond).sum(0), "the median of tilted_quantile is far from the mean")

    for blur in (1.0, _SHARP):
        found = np.isfinite(at(np.array([-_FAR, -1, 0, 1, _FAR]), blur)).all((0, 1))
        require(1.0 * ~found, "a value or a derivative is not finite in a tail: use log_ndtr")
    if type(prior).sample is not SourcePrior.sample:
        draws = jax.vmap(prior.sample)(jax.random.split(jax.random.key(0), _N_DRAWS))
        white = (np.asarray(draws) - mean) / spread
        for terms in (white, power(white) - 1):
            excess = abs(terms.mean(0)) - 4 * terms.std(0) / _N_DRAWS**0.5
            require(np.maximum(excess, 0), "the draws of sample do not have its moments()")
