"""Expectation propagation on coefficients, each with a prior and a noise of its own.

The priors are mixtures about 0, so a site N(0, b) can match a posterior mean without a mean of its
own: b / (b + tau) is the posterior's shrinkage.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bssjax._inference.cavities import find_cavities
from bssjax._inference.samples import Samples, map_blocks
from bssjax._model.algebra import namespace
from bssjax._model.blurred import blur, log_joint
from bssjax._model.containers import Mixture, Model
from bssjax._runtime import programs
from bssjax._stages.noise_evidence import whiten_noise
from bssjax._structure import lapped, windows
from bssjax._structure.backend import Traced
from bssjax._structure.lapped import Coefficients
from bssjax._structure.likelihood import matching_var, tilt_each

# A direction of A that is weaker than this share of the strongest is lost in float32.
_WEAKEST = 1e-7
# Stands for a noise without bound.
_HUGE = 1e20
# Sources that compete for too few channels take this many sweeps to agree.
_CROWDED_SWEEPS = 3


class Heard(NamedTuple):
    """y = mixing s + e, with cov(e) = noise. With channels enough, `mixing` is the identity."""

    mixing: Float[Any, "r n"]
    noise: Float[Any, "r r"]
    # What the noise on a source would be if the others were known, and if they were not.
    least_tau: Float[Any, " n"]
    most_tau: Float[Any, " n"]


class Swept(NamedTuple):
    """For each source and coefficient: r = s + N(0, tau), the posterior, and the next site."""

    r: Any
    tau: Any
    mean: Any
    var: Any
    site_var: Any


def hear(model: Model) -> tuple[Float[Any, "r m"], Heard]:
    """The map from the channels, less their offset, to y; and the law of y."""
    xp, noise_var = namespace(model), model.noise_var
    white = whiten_noise(noise_var, model.mixing)
    least_tau, n_sources = 1 / (white**2).sum(0), white.shape[1]
    left, values, right = xp.linalg.svd(white, full_matrices=False)
    rank = int((values > _WEAKEST * values[0]).sum()) if xp is np else len(values)
    left, values, right = left[:, :rank], values[:rank], right[:rank]
    if noise_var.ndim == 2:
        projection = xp.linalg.solve(xp.linalg.cholesky(noise_var).T, left / values[None]).T
    else:
        projection = whiten_noise(noise_var, left / values[None]).T
    noise = xp.diag(values**-2)
    if rank < n_sources:
        return projection, Heard(right, noise, least_tau, xp.full_like(least_tau, _HUGE))
    noise, identity = right.T @ noise @ right, xp.eye(rank, dtype=noise.dtype)
    return right.T @ projection, Heard(identity, noise, least_tau, noise.diagonal())


def first_guess(heard: Heard, y: Coefficients, level: Coefficients) -> Swept:
    """From each source's least-squares estimate, and the power around it."""
    xp = namespace(y)
    norms = xp.linalg.norm(heard.mixing, axis=0)  # so that no source starts with nothing
    r = lapped.mix(xp.linalg.pinv(heard.mixing / norms[None]) / norms[:, None], y)
    tau = lapped.each(heard.most_tau if len(y) == len(r) else heard.least_tau, r) * level
    local = windows.smoothed(r**2)
    site_var = xp.maximum(local - tau, 0.1 * local) + 1e-3 * tau
    gain = site_var / (site_var + tau)
    return Swept(r, xp.broadcast_to(tau, r.shape), gain * r, gain * tau, site_var)


def ladder_between(low: Float[Any, " n"], high: Float[Any, " n"], count: int) -> Float[Any, "n q"]:
    return low[:, None] * (high / low)[:, None] ** np.linspace(0, 1, count, dtype=low.dtype)[None]


def class_shares(classes: Float[Any, "*n B"], count: int) -> Float[Any, "*n C B"]:
    """A class that is not a whole number is shared between the two beside it."""
    whole = np.arange(count, dtype=classes.dtype).reshape(*[1] * (classes.ndim - 1), -1, 1)
    return namespace(classes).maximum(1 - abs(classes[..., None, :] - whole), 0)


def look_up(tables: Float[Array, "n C q"], classes: Float[Array, "n B"]) -> Float[Array, "n q B"]:
    return tables.mT @ class_shares(classes, tables.shape[1])


@programs.on_every_pass
def _sweep(given: tuple, samples: Samples, *others: Array) -> Swept:
    heard, ladder, tables = given
    crowded, rungs = len(heard.mixing) < len(ladder), ladder[..., None]

    def block(y: Array, level: Array, classes: Array, site_var: Array) -> Swept:
        mixture = Mixture(look_up(tables, classes), jnp.zeros_like(rungs), rungs)
        noise = heard.noise[..., None] * level[None]
        least, most = (bound[:, None] * level for bound in (heard.least_tau, heard.most_tau))

        def once(_: Array, old: Swept) -> Swept:
            r, tau, _ = find_cavities(heard.mixing if crowded else None, noise, y, old.site_var)
            posterior = tilt_each(mixture, r, tau := jnp.clip(tau, least, most))
            return Swept(r, tau, *posterior.moments(), matching_var(posterior))

        return jax.lax.fori_loop(0, _CROWDED_SWEEPS if crowded else 1, once, Swept(*[site_var] * 5))

    return map_blocks(block, samples, Propagated.width(heard, ladder), *others)


class Propagated(NamedTuple):
    """Sweeps for a `ladder` (n, q) of variances, and tables (n, classes, q) of its weights."""

    backend: Traced
    heard: Heard
    ladder: Float[Any, "n q"]

    @staticmethod
    def width(heard: Heard, ladder: Any) -> int:
        return max(ladder.size, 2 * heard.noise.size)

    def begin(self, y: Coefficients, level: Coefficients, mixture: Mixture, size: int) -> Swept:
        """Before there are tables, of `size` classes."""
        return first_guess(self.heard, y, level)

    def sweep(self, tables: Any, y: Any, level: Any, classes: Any, old: Swept) -> Swept:
        """`level` is each coefficient's noise over the mean."""
        given, shape = (self.heard, self.ladder, tables), y.shape[1:]
        rows = (lapped.as_rows(one, shape) for one in (y, level, classes, old.site_var))
        found = self.backend.map(_sweep, self.width(*given[:2]), given, *rows)
        return Swept(*(lapped.as_blocks(one, shape) for one in found))

    def likelihoods(self, tables: Any, y: Any, classes: Any, old: Swept) -> Float[Any, "n q S"]:
        """Of each rung, up to a factor, for coefficients in rows (n, S)."""
        xp, rungs = namespace(y), self.ladder.T[..., None].astype(y.dtype)
        logs = log_joint(blur(xp.ones_like(rungs), 0 * rungs, rungs, old.tau), old.r)[0]
        top = self.backend.frozen(logs.max(0, keepdims=True))
        # Numbers too small for a float's full precision are slow.
        return xp.exp(xp.maximum(logs - top, -50)).swapaxes(0, 1)
