"""Expectation propagation on coefficients, each with a prior and site variances of its own.

The priors are mixtures about 0, so a site N(0, b) can match a posterior mean without a mean of its
own: b / (b + tau) is the posterior's shrinkage. Each coefficient sees y = B s + e, and a sweep
solves C = B diag(b) B' + cov(e) for it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bssjax._inference.samples import Samples, map_blocks
from bssjax._model.algebra import cast
from bssjax._model.containers import Model
from bssjax._runtime import programs
from bssjax._search.reduced import in_pieces, noise_whitener, piece

_SINGLE = np.dtype(np.float32)


class Heard(NamedTuple):
    """y = mixing s + e, with cov(e) = noise. With channels enough, `mixing` is the identity."""

    mixing: Float[np.ndarray, "r n"]
    noise: Float[np.ndarray, "r r"]
    # What the noise on a source would be if the others were known, and if they were not.
    least_tau: Float[np.ndarray, " n"]
    most_tau: Float[np.ndarray, " n"]


class Swept(NamedTuple):
    """For each source and coefficient: r = s + N(0, tau), the posterior, and the next site."""

    r: Any
    tau: Any
    mean: Any
    var: Any
    site_var: Any


def hear(model: Model) -> tuple[Float[np.ndarray, "r live"], Heard]:
    """The map from the live channels, less their offset, to y; and the law of y."""
    live = model.mixing.any(1)
    whiten: Any = noise_whitener(model, live)
    white = whiten(model.mixing[live])
    least_tau, n_sources = 1 / (white**2).sum(0), white.shape[1]
    left, values, right = np.linalg.svd(white, full_matrices=False)
    rank = int((values > 1e-7 * values[0]).sum())
    if rank == n_sources:
        inverse = right.T / values
        noise = inverse @ inverse.T
        heard = Heard(np.eye(rank), noise, least_tau, np.diag(noise))
        return inverse @ whiten(left, True).T, heard
    left, values = left[:, :rank], values[:rank]
    heard = Heard(right[:rank], np.diag(values**-2), least_tau, np.full(n_sources, 1e20))
    return whiten(left / values, True).T, heard


def _cavities(heard: Heard, y: Array, colour: Array, site_var: Array) -> tuple[Array, Array]:
    """By Gaussian elimination of [C, B, y], on a whole block at once."""
    rank, index = len(y), jnp.arange(len(y))
    covariance = (heard.mixing[:, None] * heard.mixing[None]) @ site_var
    covariance += heard.noise[..., None] * colour[None]
    # Beyond this, float32 cannot hold the weak directions of C.
    covariance *= 1 + 1e-5 * jnp.eye(rank, dtype=y.dtype)[..., None]
    mixing = jnp.broadcast_to(heard.mixing[..., None], (rank, *site_var.shape))

    def eliminate(pivot: Array, rows: Array) -> Array:
        multiples = jnp.where(
            (index > pivot)[:, None], rows[:, pivot] / rows[pivot, pivot][None], 0
        )
        return rows - multiples[:, None] * rows[pivot][None]

    rows = jnp.concatenate([covariance, mixing, y[:, None]], 1)
    rows = jax.lax.fori_loop(0, rank - 1, eliminate, rows)
    white, pivots = rows[:, rank:-1], rows[index, index][:, None]
    total = 1 / (white**2 / pivots).sum(0)
    least, most = (bound[:, None] * colour for bound in (heard.least_tau, heard.most_tau))
    r = total * (white * rows[:, -1:] / pivots).sum(0)
    return r, jnp.clip(total - site_var, least, most)


def _sweep(given: tuple, samples: Samples, *others: Array) -> Swept:
    heard, ladder, table = given
    # Sources that compete for too few channels take longer to agree.
    n_sweeps = 1 if len(heard.mixing) == len(ladder) else 3

    def block(y: Array, colour: Array, classes: Array, site_var: Array) -> Swept:
        weights = jax.vmap(lambda rows, at: rows[at].T)(table, classes.astype(jnp.int32))

        def once(_: Array, old: Swept) -> Swept:
            r, tau = _cavities(heard, y, colour, old.site_var)
            precisions = 1 / (ladder[..., None] + tau[:, None])
            # The top rung is the widest, so no height overflows.
            excess = (r**2)[:, None] * (precisions - precisions[:, -1:])
            heights = weights * jnp.sqrt(precisions) * jnp.exp(-excess / 2)
            gains = ladder[..., None] * precisions
            total, kept = heights.sum(1), (heights * gains).sum(1)
            gain, site_var = kept / total, kept / (heights * precisions).sum(1)
            spread = (heights * (gains - gain[:, None]) ** 2).sum(1) / total
            return Swept(r, tau, gain * r, gain * tau + spread * r**2, site_var)

        return jax.lax.fori_loop(0, n_sweeps, once, Swept(*[site_var] * 5))

    return map_blocks(block, samples, 0, *others)


class Propagated:
    """Sweeps for a `ladder` (n, q) of variances, and tables (n, classes, q) of its weights."""

    def __init__(self, device: Any, heard: Heard, ladder: np.ndarray, n_classes: int) -> None:
        (rank, n_sources), self._fixed = heard.mixing.shape, cast((heard, ladder), _SINGLE)
        self._like = piece(device, max(ladder.size, rank * (rank + n_sources)), rank, _SINGLE)
        given = *self._fixed, np.zeros((n_sources, n_classes, ladder.shape[1]), _SINGLE)
        size, widths = self._like.x.shape[0], (1, n_sources, n_sources)
        others = [jax.ShapeDtypeStruct((size, width), _SINGLE) for width in widths]
        self._program = programs.load(device, _sweep, given, self._like, *others)

    def sweep(self, table: np.ndarray, y: Any, colour: Any, classes: Any, old: Swept) -> Swept:
        rows = as_rows(classes.shape, y, colour, classes, old.site_var)
        found = in_pieces(self._program, self._like, (*self._fixed, table.astype(_SINGLE)), *rows)
        return Swept(*as_blocks(classes.shape, *found))

    def likelihoods(
        self, table: np.ndarray, y: Any, classes: Any, old: Swept
    ) -> Float[np.ndarray, "n q S"]:
        """Of each rung, up to a factor, for coefficients in rows (n, S)."""
        precisions = 1 / (self._fixed[1][..., None] + old.tau[:, None])
        excess = np.minimum((old.r**2)[:, None] * (precisions - precisions[:, -1:]), 100)
        return np.sqrt(precisions) * np.exp(-excess / 2)


def as_rows(shape: tuple[int, ...], *blocks: np.ndarray) -> list[Float[np.ndarray, "S n"]]:
    return [np.broadcast_to(one, (len(one), *shape[1:])).reshape(len(one), -1).T for one in blocks]


def as_blocks(shape: tuple[int, ...], *rows: Float[np.ndarray, "S n"]) -> list[np.ndarray]:
    return [np.ascontiguousarray(one.T).reshape(shape) for one in rows]
