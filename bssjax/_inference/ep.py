"""Expectation propagation: inference in O(n^2 + n q) a sample.

Source j's prior is stood in for by a Gaussian site N(a_j(t), b_j). With C = A diag(b) A' + R and
G = A' inv(C) A, the other sites and the data leave source j a value r_j = s_j + N(0, tau_j):

    b_j + tau_j = 1 / G_jj,    r_j = a_j + [A' inv(C) (x - A a)]_j / G_jj

A sweep then moves a_j so that site and true prior give the same posterior mean. The variances b
are those that match on average under the model. They need no data, so a sample's answer does not
depend on its neighbours, and a pass is one sum.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from bssjax._inference import per_sample, scalar
from bssjax._inference.ep_scores import add_uncertainty, site_covariance
from bssjax._inference.results import Statistics
from bssjax._inference.samples import WIDE, Samples, map_blocks, sum_blocks
from bssjax._inference.sites import DAMPINGS, Sites, last, site_schedule
from bssjax._model import noise as _noise
from bssjax._model.algebra import adjoint, log_normalizer, n_parts, power
from bssjax._model.blurred import Blurred, Tilted, blur_sources, tilt
from bssjax._model.containers import Model, rescale, source_moments
from bssjax._runtime.tracing import Tree, repeat, run_if

# A few samples need more sweeps for their site means than the variances do.
_MOST_SWEEPS = 60
# Long moves are braked, since two discrete sources can otherwise swap their values for ever.
_BRAKES = np.array([0, 1, 1.5] + [2] * (len(DAMPINGS) - 3))
# The mean square of the last move, in widths, at which an adaptive block stops sweeping.
_SETTLED = 3e-7
# A sample is done again if its sites and its posterior differ by this chi-square in x.
_UNSETTLED = 0.3
_REDONE_TOGETHER = 32
_NO_MOVE = 1e-30  # added to a squared move, as the derivative of `abs` is NaN at a complex 0
# Two sweeps shrink a disturbance by a factor between these, as the coupling goes from 0 to 1. They
# go on until this much of it is left.
_FASTEST, _SLOWEST, _LEFT_OVER = 0.2, 0.9, 0.01
# Shared variances cost the evidence about this many nats for each source, and so many a sample.
_ERROR, _ERROR_A_SAMPLE = 0.5, 1e-4

Block = Inexact[Array, "rows B"]
LogRatio = Float[Array, "n q B"] | None


class _Sweep(NamedTuple):
    """With x and a measured from their prior means, r = matched x - crosstalk a."""

    matched: Inexact[Array, "n m"]
    crosstalk: Inexact[Array, "n n"]
    law: Blurred
    next_total: Float[Array, " n"]
    damping: Float[Array, ""]
    brake: Float[Array, " n"]


class Tables(NamedTuple):
    """All that a pass needs of the model."""

    sites: Sites  # of the last sweep
    sweeps: _Sweep  # stacked; the last is repeated
    n_sweeps: Int[Array, ""]
    mixing: Inexact[Array, "m n"]
    centre: Inexact[Array, " m"]  # E[x]
    source_mean: Inexact[Array, " n"]
    law: Blurred  # of r
    gap_to_noise: Inexact[Array, "m n"]  # from a `gap` to the whitened noise that it leaves


def _tilt(law: Blurred, r: Block, log_ratio: LogRatio) -> Tilted:
    return tilt(law.listed(), r, None if log_ratio is None else log_ratio.swapaxes(0, 1))


def _count_sweeps(sites: Sites, prior_var: Float[Array, " n"]) -> Int[Array, ""]:
    """Sweeps enough for nearly all samples' sites to settle.

    A source disturbs another as far as their errors correlate, which vanishes with the noise, and
    as far as it is not Gaussian.
    """
    unit = sites.white_mixing * jnp.sqrt(sites.var + sites.tau)[None]
    squares = power(adjoint(unit) @ unit - jnp.eye(len(prior_var), dtype=unit.dtype))
    coupling = (squares @ (1 - sites.var / prior_var)).mean()
    coupling = jnp.sqrt(jnp.maximum(coupling, _LEFT_OVER**2))
    rate = _FASTEST + (_SLOWEST - _FASTEST) * jnp.minimum(coupling, 1)
    # Rounded up, unless by a rounding error.
    count = 1 + 2 * jnp.ceil(jnp.log(_LEFT_OVER / coupling) / jnp.log(rate) - _LEFT_OVER / 10)
    return jnp.fmin(count, _MOST_SWEEPS).astype(jnp.int32)


def _sweep(site: Block, index: Int[Array, ""], shared: tuple) -> Block:
    """New site means. They and x are measured from their prior means."""
    sweeps, centred, mean, log_ratio = shared
    step = jax.tree.map(lambda rows: rows[jnp.minimum(index, len(DAMPINGS) - 1)], sweeps)
    r = step.matched @ centred - step.crosstalk @ site
    slope = _tilt(step.law, r + mean[:, None], log_ratio).slope
    move = r - site + step.next_total[:, None] * slope
    size = abs(move) if n_parts(move) == 1 else jnp.sqrt(power(move) + _NO_MOVE)
    return site + step.damping * move / (1 + step.brake[:, None] * size)


def _sweep_until_settled(
    site: Block, most: Int[Array, ""], shared: tuple, widths: Float[Array, " n"]
) -> Block:
    def sweep(carry: tuple) -> tuple:
        index, old, _ = carry
        new = _sweep(old, index, shared)
        return index + 1, new, (1 / widths @ power(new - old)).mean() > _SETTLED * len(widths)

    return jax.lax.while_loop(lambda c: c[2] & (c[0] < most), sweep, (0, site, True))[1]


def _propagate(
    tables: Tables, x: Block, log_ratio: LogRatio, adaptive: bool = False
) -> tuple[Block, Block, Block]:
    """A block's site means a, W (x - A a) and cavity means r."""
    sites, mean = tables.sites, tables.source_mean
    centred, total = x - tables.centre[:, None], sites.var + sites.tau
    site = jnp.zeros((len(mean), x.shape[1]), x.dtype)
    shared = tables.sweeps, centred, mean, log_ratio
    if adaptive:
        most = jnp.where(tables.n_sweeps > 1, _MOST_SWEEPS, 1)
        site = _sweep_until_settled(site, most, shared, total)
    else:
        site = repeat(_sweep, site, tables.n_sweeps, jnp.arange(_MOST_SWEEPS), shared)
    residual = sites.whitener @ (centred - tables.mixing @ site)
    site += mean[:, None]
    return site, residual, site + total[:, None] * (adjoint(sites.white_mixing) @ residual)


def _width(tables: Tables) -> int:
    return max(tables.law.means.size, len(tables.mixing), WIDE)


@dataclass(frozen=True)
class Propagation:
    """The engine for many sources. It has the interface of `Exact`.

    If `adaptive`, each block of a pass sweeps for as long as it needs. That is faster and surer,
    but the statistics are then not smooth, so it is only for fits that are never differentiated.
    A pass skips each source's Gaussians from number `n_used` on, which must be padding.
    """

    adaptive: bool = False
    n_used: int | None = None
    name = "ep"

    def statistics(self, model: Model, samples: Samples) -> Statistics:
        tables = self.tabulate(model)
        return self.assemble(model, tables, self.sum(tables, samples))

    def tabulate(self, model: Model) -> Tables:
        schedule, (mean, prior_var) = site_schedule(model), source_moments(model.mixture)
        sites, total = last(schedule), schedule.var + schedule.tau
        matched = total[..., None] * (adjoint(schedule.white_mixing) @ schedule.whitener)
        sweeps = _Sweep(
            matched,
            matched @ model.mixing * (1 - jnp.eye(len(mean), dtype=mean.dtype))[None],
            jax.vmap(blur_sources, (None, 0))(model.mixture, schedule.tau[..., None]),
            schedule.next_total,
            jnp.asarray(DAMPINGS, total.dtype),
            _BRAKES.astype(total.dtype)[:, None] * jax.lax.rsqrt(prior_var)[None],
        )
        white = _noise.whitener(model.noise_var, len(model.mixing)) @ model.mixing
        return Tables(
            sites,
            sweeps,
            _count_sweeps(*jax.lax.stop_gradient((sites, prior_var))),
            model.mixing,
            model.offset + model.mixing @ mean,
            mean,
            blur_sources(model.mixture, sites.tau[:, None]),
            white * sites.tau[None],
        )

    def sum(self, tables: Tables, samples: Samples) -> tuple[Array, ...]:
        n_gaussians, sites = len(tables.law.means), tables.sites
        law = tables.law.first(self.n_used)
        laws = jax.vmap(lambda law: law.first(self.n_used))(tables.sweeps.law)
        tables = tables._replace(law=law, sweeps=tables.sweeps._replace(law=laws))
        total, half = sites.var + sites.tau, n_parts(law.means) / 2

        def block(x: Block, weights: Float[Array, " B"], log_ratio: LogRatio) -> tuple[Array, ...]:
            site, residual, r = _propagate(tables, x, log_ratio, self.adaptive)
            seen = _tilt(law, r, log_ratio)
            mean = r + sites.tau[:, None] * seen.slope
            # The slope of the true prior's density less the site's is 0 once the sweeps have
            # settled. Until then its terms turn the evidence into a free energy that can only fall
            # short, so that a fit cannot gain by oscillating.
            gap = seen.slope + (r - site) / total[:, None]
            squares = power(r - site) / total[:, None] + sites.tau[:, None] * power(gap)
            return (
                ((seen.log_density + half * squares) @ weights).sum(),
                half * (power(tables.gap_to_noise @ gap) @ weights).sum(),
                *scalar.sum_moments(seen, mean, residual, weights),
            )

        *scalars, moments, products = sum_blocks(block, samples, _width(tables), samples.prior_data)
        skipped = (0, 0), (0, n_gaussians - moments.shape[1]), (0, 0)
        return *scalars, jnp.pad(moments, skipped), products

    def assemble(self, model: Model, tables: Tables, sums: tuple[Array, ...]) -> Statistics:
        log_density, unsettled, moments, products = sums
        sites, count = tables.sites, products[0, 0].real
        of_sites = jnp.log(sites.var + sites.tau) * (n_parts(products) / 2)
        log_density += count * (of_sites + log_normalizer(products)).sum() - unsettled
        of_means = scalar.to_statistics(
            model, sites.tau, sites.whitener, log_density, moments, products
        )
        error = 2 * unsettled + (_ERROR + _ERROR_A_SAMPLE * count) * len(sites.var)
        return replace(add_uncertainty(of_means, sites), _error=error)

    def marginals(
        self, model: Model, samples: Samples, reduce: Callable[..., Tree], *rest: Array
    ) -> Tree:
        """`reduce(weights, means, variances)` of the sources' posterior mixtures, (C, n, B)."""
        tables = self.tabulate(model)

        def block(x: Block, log_ratio: LogRatio, *others: Array) -> Tree:
            r, _, unsettled = _describe_block(tables, x, log_ratio)
            tau = jnp.broadcast_to(tables.sites.tau[None], r.T.shape)
            found = per_sample.Cavities(r.T, tau, jnp.zeros_like(r.T))
            ratio = None if log_ratio is None else log_ratio.transpose(1, 2, 0)
            found = run_if(
                unsettled.any(), lambda: _redo(model, x.T, ratio, unsettled, found), found
            )
            law = per_sample.components(model.mixture, found, ratio)
            return reduce(*(part.mT for part in law), *others)

        return map_blocks(block, samples, _width(tables), samples.prior_data, *rest)

    def describe(self, model: Model, samples: Samples, wanted: tuple[str, ...]) -> dict[str, Array]:
        """The `wanted` of mean, var, covariance and probabilities, for each sample."""

        def summarize(weights: Array, means: Array, variances: Array) -> dict[str, Array]:
            mean, var = per_sample.moments(weights, means, variances)
            spread = jnp.sqrt(var)
            found = {
                "mean": mean,
                "var": var,
                "covariance": spread[:, None] * correlation[..., None] * spread[None],
                "probabilities": weights.swapaxes(0, 1),
            }
            return {name: found[name] for name in wanted}

        correlation = posterior_correlation(model)
        return self.marginals(model, samples, summarize)


def _describe_block(tables: Tables, x: Block, log_ratio: LogRatio = None) -> tuple[Array, ...]:
    """Cavity means r and posterior means, (n, B) each, and which samples have not settled."""
    site, _, r = _propagate(tables, x, log_ratio)
    sites, slope = tables.sites, _tilt(tables.law, r, log_ratio).slope
    gap = slope + (r - site) / (sites.var + sites.tau)[:, None]
    return r, r + sites.tau[:, None] * slope, power(tables.gap_to_noise @ gap).sum(0) > _UNSETTLED


def cavities(tables: Tables, samples: Samples) -> tuple[Array, ...]:
    """Each source's cavity, r (T, n), with noise of variance `tables.sites.tau`; its
    posterior mean; and which samples (T,) need `per_sample` instead."""
    return map_blocks(lambda x: _describe_block(tables, x), samples, _width(tables))


def _redo(
    model: Model,
    x: Inexact[Array, "B m"],
    log_ratio: Float[Array, "q B n"] | None,
    chosen: Array,
    found: per_sample.Cavities,
) -> per_sample.Cavities:
    """The chosen samples' cavities from sites of their own, a few samples at a time."""
    mean, var = source_moments(model.mixture)
    unit = rescale(model, mean, spread := jnp.sqrt(var))
    first = jax.tree.map(lambda stacked: stacked[0], site_schedule(model))  # whose b is `var`
    white = first.white_mixing * spread[None]
    gram = (adjoint(white) @ white)[None]
    heard = (x - unit.offset[None]) @ (adjoint(white) @ first.whitener).T

    def settle(rows: Int[Array, " G"], found: per_sample.Cavities) -> per_sample.Cavities:
        real_rows = jnp.minimum(rows, len(x) - 1)
        some, ratio = heard[real_rows], None if log_ratio is None else log_ratio[:, real_rows]

        def sweep(carry: tuple, index: Array) -> tuple[tuple, None]:
            now = per_sample.with_sites(gram, some, carry[1])
            return per_sample.sweep(unit.mixture, *now, carry[0], carry[1], index, ratio), None

        zero, one = jnp.zeros_like(some), jnp.ones(some.shape, var.dtype)
        start = zero, one, per_sample.Cavities(zero, one, zero)
        indices = jnp.arange(per_sample.N_SWEEPS, dtype=var.dtype)
        (*_, (r, tau, shift)), _ = jax.lax.scan(sweep, start, indices)
        new = per_sample.Cavities(
            mean[None] + spread[None] * r, var[None] * tau, spread[None] * shift
        )
        return jax.tree.map(lambda old, part: old.at[rows].set(part, mode="drop"), found, new)

    def group(found: per_sample.Cavities, rows: Array) -> tuple[per_sample.Cavities, None]:
        return run_if(rows[0] < len(x), lambda: settle(rows, found), found), None

    size = -(-len(x) // _REDONE_TOGETHER) * _REDONE_TOGETHER
    (rows,) = jnp.nonzero(chosen, size=size, fill_value=len(x))
    return jax.lax.scan(group, found, rows.reshape(-1, _REDONE_TOGETHER))[0]


def posterior_correlation(model: Model) -> Inexact[Array, "n n"]:
    """The correlations between the sources' errors, which the samples share."""
    covariance = site_covariance(last(site_schedule(model)))
    scale = jax.lax.rsqrt(jnp.diagonal(covariance).real)
    return scale[:, None] * covariance * scale[None]
