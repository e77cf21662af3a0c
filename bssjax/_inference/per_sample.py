"""Expectation propagation with site variances of each sample's own: O(n^3) a sample and sweep.

It is for samples that the shared variances do not suit: those far in the tails, and those with
channels missing. With C the covariance of the channels present, the data enter through

    G = A' inv(C) A,    h = A' inv(C) (x - E[x]).

Sites N(a, b) in place of the priors' own moments turn these into inv(I + G diag(b - var)) [G, h].
The functions take NumPy or JAX arrays, and the sources have zero mean and unit variance.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Inexact

from bssjax._model.algebra import power
from bssjax._model.blurred import blur, tilt
from bssjax._model.blurred import mixture_moments as moments
from bssjax._model.containers import Mixture

PerSample = Inexact[Array | np.ndarray, "B n"]

N_SWEEPS = 24
# A site is never surer than this share of its cavity, nor vaguer than this many prior variances.
_LEAST_VAR, _MOST_VAR = 0.01, 300.0


class Cavities(NamedTuple):
    """Each source alone is r = s + N(0, tau). Its posterior, moved by `shift`, has a mean that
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
    total = 1 / xp.maximum(xp.diagonal(gram, axis1=1, axis2=2).real, 1e-12)
    tau = xp.maximum(total - site_var, 8 * xp.finfo(heard.dtype).eps * total)
    slope = heard - (gram @ site[..., None])[..., 0]
    r, joint_mean = site + total * slope, site + site_var * slope
    mean, var = moments(*components(mixture, Cavities(r, tau, xp.zeros_like(r)), log_ratio))

    # Steps shorten, so that sites which swing between two modes come to rest.
    step = 0.8 / (1 + index / 12)
    matching = xp.minimum(var * tau / xp.maximum(tau - var, 1e-3 * tau), _MOST_VAR)
    matching = xp.maximum(matching, _LEAST_VAR * xp.minimum(tau, 1))
    new_var = site_var * (matching / site_var) ** step
    target = joint_mean + step * (mean - joint_mean)
    return target + new_var * (target - r) / tau, new_var, Cavities(r, tau, joint_mean - mean)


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
        moving = (power(seen.shift) * (1 / site_var + 1 / seen.tau)).max(1) > 0.01
        moving |= index == 0
        if not moving.any():
            break
        active, site, site_var, heard = active[moving], site[moving], new_var[moving], heard[moving]
        gram = gram if len(gram) == 1 else gram[moving]
        now = with_sites(gram, heard, site_var)
    return found
