"""Which cluster of each bin is which source.

A source sounds at the same times in related bins, and reaches the microphones with the same delays
in all. The order of each bin's clusters is chosen to agree with both.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from bssjax._model.algebra import phase, power

Order = Float[Array, "... n n"]  # a permutation matrix: sources by clusters
Links = Float[Array, "bins bins"]

# A bin's near neighbours lie within so many bins, plus this share of its frequency: a formant.
_NEAR, _NEAR_SHARE = 4, 0.1
_HARMONICS = 2, 3, 4
# Runs of bins swap as a whole between the edges of so many bands. Like the mel scale, they are
# even below the corner bin, and even in the logarithm above it.
_N_BANDS, _CORNER = 48, 32
# 1 kHz in frames of 128 ms. Below it lie the pitch of a voice and most of its power.
_LOW_BINS = 128
# Bins this far apart share nothing through the window.
_MAIN_LOBE = 3
_TINY = 1e-20


def unit(values: Array, axis: int | tuple[int, ...] = -1) -> Array:
    return values / jnp.sqrt(power(values).sum(axis, keepdims=True) + _TINY)


def shares(values: Array, axis: int = -1) -> Array:
    return values / (values.sum(axis, keepdims=True) + _TINY)


def link_bins(level: Float[Array, "bins T"]) -> Links:
    """How much each bin tells of another's sources. Rows sum to 1.

    A third each goes to its neighbours, to its harmonics, and to the bins whose loudness rises and
    falls with its own. The two ends of a voice are not linked: a hiss comes between vowels.
    """
    bins = jnp.arange(len(level), dtype=level.dtype)
    distance = abs(bins[:, None] - bins[None])
    apart = distance > 1  # the window leaks into the next bin, which is no new evidence
    near = (1 + distance / (_NEAR + _NEAR_SHARE * (bins[:, None] + bins[None]) / 2)) ** -2
    course = jnp.sqrt(shares(level))
    course = unit(course - course.mean(-1, keepdims=True))
    alike = jnp.maximum(course @ course.T, 0) ** 2
    # A pitch that is known to half a bin puts its k-th harmonic to k halves.
    harmonic: Any = sum(jnp.exp(-2 * (bins[None] / k - bins[:, None]) ** 2) / k for k in _HARMONICS)
    harmonic = (harmonic + harmonic.T) * (jnp.minimum(bins[:, None], bins[None]) < _LOW_BINS)
    return shares(shares(near * apart) + shares(harmonic * apart) + shares(alike * apart))


def align(
    activity: Float[Array, "bins n T"],
    x: Complex[Array, "bins m T"],
    links: Links,
    n_rounds: Array | int,
) -> Order:
    """The order for each bin, given how surely each coefficient belongs to each cluster."""
    n_bins, n, _ = activity.shape
    courses = jnp.sqrt(activity)
    courses = unit(courses - courses.mean(-1, keepdims=True))
    courses -= courses.mean(1, keepdims=True)
    first, second = np.triu_indices(x.shape[1], 1)
    phases = phase(x) * (x != 0)
    weights = activity / (activity.sum(-1, keepdims=True) + 1)
    coherence = weights @ (phases[:, first] * phases[:, second].conj()).mT

    by_octave = _by_octave(n_bins, activity.dtype)

    def weigh(order: Order) -> tuple[Array, Array, Array]:
        """Each bin's agreement in time and in delay, sources by clusters, and the total."""
        ordered, heard = order @ courses, order @ coherence
        in_time, in_delay = jnp.tensordot(links, ordered, 1) @ ordered.mT, _delay_agreement(heard)
        # Halved where each pair of bins is counted from both ends.
        total = jnp.einsum("fii->", in_time / 2 + by_octave * in_delay)
        return in_time, in_delay, total + power(_nearness(heard).sum(0)).sum() / 2

    def improve(index: Array, order: Order) -> Order:
        in_time, in_delay, _ = weigh(order)
        order = _best_order(in_time + in_delay) @ order
        _, in_delay, total = weigh(order)
        # A long wrong run bends the delays towards itself. So every other proposal ignores them.
        in_delay *= by_octave * (index % 2)
        swaps = _swap_runs(order @ courses, in_delay, _nearness(order @ coherence), links)
        return jnp.where(weigh(swaps @ order)[2] > total, swaps @ order, order)

    identity = jnp.broadcast_to(jnp.eye(n, dtype=activity.dtype), (n_bins, n, n))
    return jax.lax.fori_loop(0, n_rounds, improve, identity)


def _by_octave(n_bins: int, dtype: np.dtype) -> Float[Array, "bins 1 1"]:
    """Weights under which each high octave counts once. An early echo bends the phases of a wide
    band alike, so its many bins are not as many witnesses."""
    return 1 / (1 + jnp.arange(n_bins, dtype=dtype)[:, None, None] / _LOW_BINS)


def _delay_agreement(coherence: Complex[Array, "bins n pairs"]) -> Float[Array, "bins n n"]:
    """How well each source's delays, the peaks of its cross-correlations, suit each cluster."""
    n_bins, _, n_pairs = coherence.shape
    weights = _by_octave(n_bins, coherence.real.dtype)
    correlation = jnp.fft.irfft(coherence * weights, 4 * (n_bins - 1), axis=0)
    peaks = shares(unit(jnp.maximum(correlation, 0), 0) ** 4, 0)
    expected = jnp.fft.rfft(peaks, axis=0)[:n_bins]
    return (expected.conj() @ coherence.mT).real / n_pairs


def _nearness(coherence: Complex[Array, "bins n pairs"]) -> Float[Array, "bins n"]:
    """How smoothly each source's phases run from bin to bin, beside the other sources'.

    Echoes make them rough. So this tells a near talker from a far one in the same direction.
    """
    phases, weights = phase(coherence), _by_octave(len(coherence), coherence.real.dtype)[:, 0]
    smoothness = (phases * jnp.roll(phases, _MAIN_LOBE, 0).conj()).real.mean(-1)
    return (smoothness - smoothness.mean(1, keepdims=True)) * weights / jnp.sqrt(weights.sum())


def _swap_gains(agreement: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    own = jnp.diagonal(agreement, 0, -2, -1)
    return agreement + agreement.mT - own[..., None] - own[..., None, :]


def _swap(n: int, i: Array, j: Array, dtype: np.dtype) -> Order:
    difference = jax.nn.one_hot(i, n, dtype=dtype) - jax.nn.one_hot(j, n, dtype=dtype)
    return jnp.eye(n, dtype=dtype) - jnp.outer(difference, difference)


@jax.vmap
def _best_order(agreement: Float[Array, "n n"]) -> Order:
    """The best swap of two clusters, n times over. All n! orders would be too many."""
    n = len(agreement)

    def swap(_: int, order: Order) -> Order:
        i, j = jnp.divmod(_swap_gains(agreement @ order.T).argmax(), n)
        return _swap(n, i, j, order.dtype) @ order

    return jax.lax.fori_loop(0, n, swap, jnp.eye(n, dtype=agreement.dtype))


def _swap_runs(
    courses: Float[Array, "bins n T"],
    delays: Float[Array, "bins n n"],
    nearness: Float[Array, "bins n"],
    links: Links,
) -> Order:
    """Swap two sources in a whole run of bands, for as long as that helps.

    The bins of a wrong run agree with each other, so none of them would change alone.
    """
    (n_bins, n, _), dtype = courses.shape, courses.dtype
    scale = np.log1p(np.arange(n_bins) / _CORNER) / np.log1p(n_bins / _CORNER)
    band = np.unique((scale * _N_BANDS).astype(int), return_inverse=True)[1]
    n_bands = band.max() + 1
    members = jax.nn.one_hot(band, n_bands, dtype=dtype).T
    between = shares(members) @ links @ shares(members).T
    sums, delays = jnp.tensordot(members, courses, 1), jnp.tensordot(members, delays, 1)
    pairs = jnp.einsum("ait,bjt->abij", sums, sums) * (between + between.T)[..., None, None] / 2
    pairs += jnp.einsum("ai,bj->abij", members @ nearness, members @ nearness)
    below = jnp.tri(n_bands + 1, n_bands, -1, dtype)  # edges by bands

    def swap(carry: tuple[Order, Array, Array]) -> tuple[Order, Array, Array]:
        order, count, _ = carry
        # From these cumulative sums, any run's agreement with all outside it is a few lookups.
        table = jnp.einsum("aik,abkl,bjl->abij", order, pairs, order)
        table = jnp.einsum("ca,abij,db->cdij", below, table, below)
        with_all = table[:, -1] + jnp.tensordot(below, order @ delays.mT, 1)
        corner = jnp.einsum("ccij->cij", table)
        within = corner[None] + corner[:, None] - table - table.swapaxes(0, 1)
        gains = _swap_gains(with_all[None] - with_all[:, None] - within)
        gains *= 1 - jnp.tri(n_bands + 1, dtype=dtype)[..., None, None]
        low, high, i, j = jnp.unravel_index(gains.argmax(), gains.shape)
        inside = (below[high] > below[low])[:, None, None]
        swapped = jnp.einsum("ik,akj->aij", _swap(n, i, j, dtype), order)
        return jnp.where(inside, swapped, order), count + 1, gains.max()

    def helps(carry: tuple[Order, Array, Array]) -> Array:
        return (carry[1] < n_bands) & (carry[2] > 1e-3)  # less is rounding

    identity = jnp.broadcast_to(jnp.eye(n, dtype=dtype), (n_bands, n, n))
    return jax.lax.while_loop(helps, swap, (identity, jnp.int32(0), jnp.ones((), dtype)))[0][band]
