"""Expectation propagation with site variances of each sample's own: O(n^3) a sample and sweep.

It is for any `SourcePrior`, and for the samples of a `Mixture` that shared variances do not suit:
those far in the tails, and those with channels missing. All move their sites by `next_sites`.

`propagate` takes its cavities from `cavities.py`, with time last. `sweep` serves a `Mixture` of
zero mean and unit variance, in NumPy or JAX, and allows an A of any rank. With C the covariance of
the channels present, its data are G = A' inv(C) A and h = A' inv(C) (x - E[x]), which sites
N(a, b) turn into inv(I + G diag(b - 1)) [G, h].
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from bssjax._inference import cavities as _cavities
from bssjax._inference.sites import cavity_var
from bssjax._model.algebra import join_parts, n_parts, namespace, power, split_parts
from bssjax._model.blurred import blur, tilt
from bssjax._model.blurred import mixture_moments as moments
from bssjax._model.containers import Mixture

PerSample = Inexact[Array | np.ndarray, "B n"]

N_SWEEPS = 24
# Bounds on a site's variance, in those of its cavity or its prior, whichever is less. They cost a
# posterior variance 1 % of the cavity's, and keep float32 from cancelling.
_LEAST_VAR, _MOST_VAR = 0.01, 300.0
# The share of its move that a site makes at first, and the sweep by which that has halved. Steps
# shorten so that a site which swings between two modes comes to rest.
_FIRST_STEP, _HALVED_BY = 0.8, 12
# A sample has settled when site and posterior means are this near, in squared standard deviations.
_SETTLED = 0.01
_UNHEARD = 1e-12  # the G of a source that no channel hears


class Sites(NamedTuple):
    mean: Any  # a
    var: Any  # b


def next_sites(
    sites: Sites, r: Any, tau: Any, mean: Any, var: Any, index: Any, prior_var: Any = 1
) -> Sites:
    """A step towards the sites that give the cavities N(r, tau) this `mean` and `var`."""
    xp, step = namespace(r), _FIRST_STEP / (1 + index / _HALVED_BY)
    unit = xp.minimum(tau, prior_var)
    matching = var / xp.maximum(1 - var / tau, var / (_MOST_VAR * unit))
    new_var = sites.var * (xp.maximum(matching, _LEAST_VAR * unit) / sites.var) ** step
    now = (r - sites.mean) * (tau / (sites.var + tau))  # r less the mean under the sites
    target = now + step * (r - mean - now)
    return Sites(r - target * (1 + new_var / tau), new_var)


def cavities(mixing: Any, noise: Array, y: Array, sites: Sites) -> _cavities.Cavities:
    """`find_cavities` for sites (n, B) with means. A complex number is a pair of real ones."""
    if n_parts(y) == 2:
        pairs = Sites(split_parts(sites.mean), jnp.concatenate([sites.var / 2] * 2))
        mixing = None if mixing is None else _as_real(mixing)
        r, tau, log_rest = cavities(mixing, _as_real(noise) / 2, split_parts(y), pairs)
        return _cavities.Cavities(join_parts(r, y), 2 * tau[: len(sites.var)], log_rest)
    heard = sites.mean if mixing is None else mixing @ sites.mean
    found = _cavities.find_cavities(mixing, noise, y - heard, sites.var)
    return found._replace(r=found.r + sites.mean)


def _as_real(matrix: Array) -> Array:
    return jnp.concatenate([split_parts(matrix), split_parts(1j * matrix)], 1)


def propagate(
    tilted_moments: Callable[[Array, Array], tuple[Array, Array]],
    find: Callable[[Sites], _cavities.Cavities],
    sites: Sites,
    prior_var: Any,
    n_sweeps: int = N_SWEEPS,
) -> Sites:
    """The sites after some sweeps, in which all of a sample's move at once."""

    def one_sweep(sites: Sites, index: Array) -> tuple[Sites, None]:
        r, tau, _ = find(sites)
        return next_sites(sites, r, tau, *tilted_moments(r, tau), index, prior_var), None

    return jax.lax.scan(one_sweep, sites, jnp.arange(n_sweeps, dtype=sites.var.dtype))[0]


class Cavities(NamedTuple):
    """A source's cavity is r = s + N(0, tau). Its posterior, moved by `shift`, has a mean that
    explains x together with the others'. The shift is 0 once the sweeps have settled."""

    r: PerSample
    tau: PerSample
    shift: PerSample


def components(mixture: Mixture, found: Cavities, log_ratio: Any = None) -> tuple[Any, Any, Any]:
    """The weights, means and variances (q, B, n) of the sources' posterior mixtures. `log_ratio`,
    of that shape too, is added to the log of the prior's weights."""
    weights, means, variances = (field.T[:, None] for field in vars(mixture).values())
    seen = tilt(blur(weights, means, variances, found.tau), found.r, log_ratio)
    weights, means, variances = seen.components()
    return weights, means + found.shift[None], variances


def with_sites(
    gram: Inexact[Array | np.ndarray, "#B n n"], heard: PerSample, site_var: PerSample
) -> tuple[Any, Any]:
    """G and h under these site variances."""
    xp = heard.__array_namespace__()
    system = xp.eye(heard.shape[1], dtype=heard.dtype)[None] + gram * (site_var - 1)[:, None]
    both = xp.concatenate([xp.broadcast_to(gram, system.shape), heard[..., None]], axis=2)
    solved = xp.linalg.solve(system, both)
    return solved[..., :-1], solved[..., -1]


def sweep(
    mixture: Mixture,
    gram: Any,
    heard: PerSample,
    site: PerSample,
    site_var: PerSample,
    index: Any,
    log_ratio: Any = None,
) -> tuple[PerSample, PerSample, Cavities]:
    """From G and h `with_sites`: the next sites' means and variances, and the cavities now."""
    xp = heard.__array_namespace__()
    total = 1 / xp.maximum(xp.diagonal(gram, axis1=1, axis2=2).real, _UNHEARD)
    tau = cavity_var(total, site_var)
    slope = heard - (gram @ site[..., None])[..., 0]
    r, joint_mean = site + total * slope, site + site_var * slope
    mean, var = moments(*components(mixture, Cavities(r, tau, xp.zeros_like(r)), log_ratio))
    moved = next_sites(Sites(site, site_var), r, tau, mean, var, index)
    return *moved, Cavities(r, tau, joint_mean - mean)


def settle(mixture: Mixture, gram: np.ndarray, heard: np.ndarray) -> Cavities:
    """On the host, where each sample can stop as soon as it has settled."""
    site: Any = np.zeros_like(heard)
    site_var: Any = np.ones(heard.shape)
    active = np.arange(len(heard))
    found = Cavities(site.copy(), site_var.copy(), site.copy())
    now = gram, heard
    for index in range(N_SWEEPS):
        site, new_var, seen = sweep(mixture, *now, site, site_var, index)
        for whole, part in zip(found, seen, strict=True):
            whole[active] = part
        moving = (power(seen.shift) * (1 / site_var + 1 / seen.tau)).max(1) > _SETTLED
        moving |= index == 0
        if not moving.any():
            break
        active, site, site_var, heard = active[moving], site[moving], new_var[moving], heard[moving]
        gram = gram if len(gram) == 1 else gram[moving]
        now = with_sites(gram, heard, site_var)
    return found
