"""A first `Room`: from clusters, from given variances, or from the images of another fit."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Key

from bssjax._model.algebra import adjoint, power
from bssjax._model.checks import check_count, check_key
from bssjax._runtime.tracing import compiled
from bssjax.convolutive._align import shares
from bssjax.convolutive._checks import check_spectra, check_variances
from bssjax.convolutive._cluster import cluster
from bssjax.convolutive._room import Room, count_heard, principal_axes, whiten

# A start is unsure: so much of each source's power, and of each coefficient, is spread evenly.
_SPREAD = 0.01
# The least starting variance, where a bin's mean is 1. A step changes it only by a factor.
_LEAST = 1e-4
# The noise starts as the quietest tenth of the frames. They are ranked in bands, not in each bin,
# where they would be those in which the noise itself happens to be weak.
_QUIETEST, _N_BANDS = 0.1, 16


def initialize(
    key: Key[Array, ""],
    spectra: Complex[Array, "bins frames m"],
    n_sources: int,
    *,
    variances: Float[Array, "bins frames n"] | None = None,
) -> Room:
    """A start for `fit` on spectra (bins, frames, m). It runs under `jit` and `vmap`.

    It clusters the directions in each bin, and puts the clusters of all bins in one order. `grad`
    holds these labels fixed, and the basis. Given the sources' `variances` (bins, frames, n), it
    shares each coefficient in that proportion instead, which is differentiable and ignores the key.
    """
    spectra, n_sources = check_spectra(spectra), check_count("n_sources", n_sources)
    if variances is not None:
        variances = check_variances(variances, spectra, n_sources)
    return _initialize(check_key(key), spectra, variances, n_sources)


@compiled("n_sources")
def _initialize(key: Array, spectra: Array, variances: Array | None, n_sources: int) -> Room:
    basis = principal_axes(spectra)
    return from_parts(spectra, basis, *split(key, spectra, basis, n_sources, variances))


def split(
    key: Array,
    spectra: Complex[Array, "bins frames m"],
    basis: Complex[Array, "bins m m"],
    n: int,
    variances: Array | None = None,
) -> tuple[Complex[Array, "bins frames m n"], Complex[Array, "bins frames m"]]:
    """A guess at the sources' images, and rows whose outer products sum to the noise's."""
    fixed = jax.lax.stop_gradient(spectra)
    if variances is None:
        labels = cluster(key, fixed, basis, n).mT
    else:
        total = variances.sum(-1, keepdims=True)
        labels = variances / jnp.where(total > 0, total, 1)
    level, quiet = power(fixed).mean(-1), _quiet_frames(fixed)
    floor = (quiet * level).sum(1, keepdims=True)
    above = jnp.maximum(1 - floor / jnp.where(level > 0, level, 1), _SPREAD)
    weights = (labels + _SPREAD / n) * above[..., None]
    return spectra[..., None] * jnp.sqrt(weights)[:, :, None], spectra * jnp.sqrt(quiet)[..., None]


def _quiet_frames(spectra: Complex[Array, "bins frames m"]) -> Float[Array, "bins frames"]:
    """Weights that are 0 but in the quietest frames, and that sum to 1 in each bin."""
    level = power(spectra).mean(-1)
    level /= level.max() + jnp.finfo(level.dtype).tiny
    band = np.arange(len(level)) * _N_BANDS // len(level)
    sums = jax.ops.segment_sum(shares(level), band, _N_BANDS)
    limit = jnp.nanquantile(jnp.where(sums > 0, sums, jnp.nan), _QUIETEST, axis=-1, keepdims=True)
    quiet = ((sums > 0) & (sums <= limit))[band].astype(level.dtype)
    return shares(quiet)


def from_parts(
    spectra: Complex[Array, "bins frames m"],
    basis: Complex[Array, "bins m m"],
    images: Complex[Array, "bins frames m n"],
    noise: Complex[Array, "bins rows m"],
) -> Room:
    """The room that has the covariances of these images, and the summed outer products of these
    rows of noise."""
    m, count = spectra.shape[2], jnp.maximum(count_heard(spectra), 1)
    white = jax.vmap(whiten, (None, 3), 1)(basis, images)  # (bins, n, m, frames)
    rows = whiten(basis, noise)[:, None]
    of_sources = white @ adjoint(white) / count[:, None, None, None]
    covariances = jnp.concatenate([of_sources, rows @ adjoint(rows)], 1)
    levels = jnp.trace(covariances, axis1=2, axis2=3).real[..., None, None] / m + _LEAST
    covariances += _SPREAD * levels * jnp.eye(m, dtype=spectra.dtype)[None, None]
    variances = power(white).mean(2) + _LEAST
    return Room(basis, (covariances / levels)[:, :-1], covariances[:, -1], variances.mT)


def for_recording(room: Room, spectra: Complex[Array, "bins frames m"]) -> Room:
    """A fitted room with new variances, which share each coefficient evenly among the sources."""
    level = power(whiten(room.basis, spectra)).sum(1)[..., None] + _LEAST
    traces = jnp.trace(room.spatial, axis1=2, axis2=3).real[:, None]
    return Room(room.basis, room.spatial, room.noise, level / traces / traces.shape[2])
