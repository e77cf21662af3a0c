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
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from bssjax._inference import scalar
from bssjax._inference.results import Statistics
from bssjax._inference.samples import Samples, Stream, map_blocks, over_time, sum_blocks
from bssjax._model import noise as _noise
from bssjax._model.containers import Mixture, Model, source_moments
from bssjax._runtime.tracing import Tree, repeat

# b has settled after this many sweeps; a few samples need more for their site means.
_SCHEDULED_SWEEPS = 10
# The share of its move that a site makes in each sweep. Long moves are braked as well, since two
# discrete sources can otherwise swap their values for ever.
_DAMPINGS = np.array([1] + [0.9] * 5 + [0.6] * 54)
_BRAKES = np.array([0, 1, 1.5] + [2] * 57)
# The mean square of the last move, in widths, at which an adaptive block stops sweeping.
_SETTLED = 3e-7


class Sites(NamedTuple):
    """The part of one sweep that does not depend on the sample."""

    var: Float[Array, " n"]  # b
    tau: Float[Array, " n"]
    whitener: Float[Array, "m m"]  # W, with W' W = inv(C)
    white_mixing: Float[Array, "m n"]  # W A
    # Undamped, the next sweep's a is r + push * slope(r).
    push: Float[Array, " n"]


def _matching_var(mixture: Mixture, tau: Float[Array, " n"]) -> Float[Array, " n"]:
    """The b with 1/b + 1/tau = 1 / E[var(s | r)], as a ratio of two sums of positive terms."""
    law = scalar.channel(mixture, tau)
    nodes, weights = scalar.quadrature(law, 24)

    def spread(law: scalar.Channel, tau: Array, r: Array) -> tuple[Array, Array]:
        seen = scalar.tilt(law, r)
        var_over_tau = sum(
            chance * (1 - tau * law.precisions[k] + tau * (pull + seen.slope) ** 2)
            for k, (chance, pull) in enumerate(zip(seen.probabilities, seen.pulls, strict=True))
        )
        return jnp.asarray(var_over_tau), seen.slope**2

    terms = jax.vmap(jax.vmap(spread, (None, None, 0)))(law, tau, nodes)
    error, information = (jnp.stack(terms) * weights[None]).sum(-1)
    return jnp.maximum(error, 0) / information


@jax.jit
def site_schedule(model: Model) -> Sites:
    """The sites of each sweep, stacked, as b shrinks from the sources' prior variances."""
    noise_root = _noise.root(model.noise_var, len(model.mixing))
    identity = jnp.eye(len(noise_root), dtype=noise_root.dtype)
    _, prior_var = source_moments(model.mixture)

    def sweep(var: Float[Array, " n"], damping: Array) -> tuple[Array, Sites]:
        # A QR of C's square root: forming C itself is beyond float32 at 60 dB.
        upper = jnp.linalg.qr(jnp.hstack([model.mixing * jnp.sqrt(var)[None], noise_root]).T, "r")
        lower = upper.T * jnp.sign(jnp.diagonal(upper))[None]
        whitener = solve_triangular(lower, identity, lower=True)
        white_mixing = whitener @ model.mixing
        total = 1 / (white_mixing**2).sum(0)
        tau = jnp.maximum(total - var, 8 * jnp.finfo(var.dtype).eps * total)
        target = jnp.minimum(_matching_var(model.mixture, tau), prior_var) + 1e-4 * tau
        sites = Sites(var, tau, whitener, white_mixing, target + tau)
        return damping * target + (1 - damping) * var, sites

    return jax.lax.scan(
        sweep, prior_var, jnp.asarray(_DAMPINGS[:_SCHEDULED_SWEEPS], prior_var.dtype)
    )[1]


def last(schedule: Sites) -> Sites:
    return jax.tree.map(lambda stacked: stacked[-1], schedule)


def _count_sweeps(sites: Sites, prior_var: Float[Array, " n"]) -> Int[Array, ""]:
    """Sweeps enough for nearly all samples' sites to settle.

    A source disturbs another as far as their errors correlate, which vanishes with the noise, and
    as far as it is not Gaussian.
    """
    unit = sites.white_mixing * jnp.sqrt(sites.var + sites.tau)[None]
    squares = (unit.T @ unit - jnp.eye(len(prior_var), dtype=unit.dtype)) ** 2
    coupling = jnp.sqrt(jnp.maximum((squares @ (1 - sites.var / prior_var)).mean(), 1e-4))
    rate = jnp.minimum(0.2 + coupling * 0.7, 0.9)
    count = 1 + 2 * jnp.ceil(jnp.log(0.01 / coupling) / jnp.log(rate) - 1e-3)
    return jnp.fmin(count, len(_DAMPINGS)).astype(jnp.int32)


def _sweep(site: Float[Array, "n B"], step: tuple, data: tuple) -> Float[Array, "n B"]:
    """New site means. They and x are measured from their prior means."""
    (matched, leak, law, push, damping, brake), (centred, mean) = step, data
    r = matched @ centred - leak @ site
    slope = scalar.over_sources_and_time(scalar.tilt)(law, r + mean[:, None]).slope
    move = r - site + push[:, None] * slope
    return site + damping * move / (1 + brake[:, None] * abs(move))


def _sweep_until_settled(
    site: Float[Array, "n B"], most: Int[Array, ""], steps: tuple, data: tuple, widths: Array
) -> Float[Array, "n B"]:
    def sweep(carry: tuple) -> tuple:
        index, old, _ = carry
        new = _sweep(old, jax.tree.map(lambda rows: rows[index], steps), data)
        return index + 1, new, (1 / widths @ (new - old) ** 2).mean() > _SETTLED * len(widths)

    return jax.lax.while_loop(lambda c: c[2] & (c[0] < most), sweep, (0, site, True))[1]


def _propagator(
    model: Model, schedule: Sites, adaptive: bool = False
) -> Callable[[Array], tuple[Array, Array, Array]]:
    """The function from a block x to its site means a, W (x - A a) and cavity means r."""
    mean, prior_var = source_moments(model.mixture)
    centre = model.offset + model.mixing @ mean
    final = last(schedule)
    total = schedule.var + schedule.tau
    filters = total[..., None] * (schedule.white_mixing.mT @ schedule.whitener)
    leaks = filters @ model.mixing * (1 - jnp.eye(len(mean), dtype=mean.dtype))[None]
    laws = jax.vmap(scalar.channel, (None, 0))(model.mixture, schedule.tau)
    n_sweeps = _count_sweeps(*jax.lax.stop_gradient((final, prior_var)))
    brakes = _BRAKES.astype(mean.dtype)[:, None] * jax.lax.rsqrt(prior_var)[None]
    rows = np.minimum(np.arange(len(_DAMPINGS)), _SCHEDULED_SWEEPS - 1)
    scheduled = jax.tree.map(lambda stacked: stacked[rows], (filters, leaks, laws, schedule.push))
    steps = *scheduled, jnp.asarray(_DAMPINGS, mean.dtype), brakes

    def propagate(x: Float[Array, "m B"]) -> tuple[Array, Array, Array]:
        centred = x - centre[:, None]
        site = jnp.zeros((len(mean), x.shape[1]), x.dtype)
        if adaptive:
            most = jnp.where(n_sweeps > 1, len(_DAMPINGS), 1)
            site = _sweep_until_settled(site, most, steps, (centred, mean), total[-1])
        else:
            site = repeat(_sweep, site, n_sweeps, steps, (centred, mean))
        residual = final.whitener @ (centred - model.mixing @ site)
        site += mean[:, None]
        return site, residual, site + total[-1][:, None] * (final.white_mixing.T @ residual)

    return propagate


def _width(model: Model) -> int:
    return max(model.mixture.weights.size, len(model.mixing), 64)


@dataclass(frozen=True)
class Propagation:
    """The engine for many sources. It has the interface of `Exact`.

    If `adaptive`, each block of a pass sweeps for as long as it needs. That is faster and surer,
    but the statistics are then not smooth, so it is only for fits that are never differentiated.
    """

    adaptive: bool = False
    name = "ep"

    def statistics(
        self, model: Model, samples: Samples | Stream, schedule: Sites | None = None
    ) -> Statistics:
        """`schedule` is the model's `site_schedule`, if the caller has it already."""
        schedule = schedule or site_schedule(model)
        sites, propagate = last(schedule), _propagator(model, schedule, self.adaptive)
        law = scalar.channel(model.mixture, sites.tau)
        total = sites.var + sites.tau
        white = _noise.whitener(model.noise_var, len(model.mixing)) @ model.mixing
        white *= sites.tau[None]

        def block(x: Float[Array, "m B"], weights: Float[Array, " B"]) -> tuple[Array, ...]:
            site, residual, r = propagate(x)
            seen = scalar.over_sources_and_time(scalar.tilt)(law, r)
            mean = r + sites.tau[:, None] * seen.slope
            pull = (r - site) / total[:, None]
            # `gap` is 0 once the sweeps have settled. Until then its terms turn the evidence into
            # a free energy that can only fall short, so that a fit cannot gain by oscillating.
            gap = seen.slope + pull
            terms = seen.log_density + (pull * (r - site) + sites.tau[:, None] * gap**2) / 2
            unsettled = ((white @ gap) ** 2 @ weights).sum() / 2
            return (
                (terms @ weights).sum(),
                unsettled,
                *scalar.sum_moments(seen, mean, residual, weights),
            )

        log_density, unsettled, moments, products = sum_blocks(block, samples, _width(model))
        n_sensors, n_sources = model.mixing.shape
        constant = jnp.log(jnp.diagonal(sites.whitener)).sum() + jnp.log(total).sum() / 2
        constant += (n_sources - n_sensors) * float(np.log(2 * np.pi)) / 2
        squares = jnp.diagonal(products)[-n_sensors:].sum()
        evidence = log_density - unsettled - squares / 2 + products[0, 0] * constant
        of_means = scalar.to_statistics(model, law, sites.whitener, evidence, moments, products)
        error = 2 * unsettled + (0.5 + 1e-4 * of_means.count) * n_sources
        return replace(_add_uncertainty(of_means, sites), _error=error)

    def marginals(
        self, model: Model, samples: Samples, reduce: Callable[..., Tree], *rest: Array
    ) -> Tree:
        """`reduce(weights, means, variances)` of the sources' posterior mixtures, (C, n, B)."""
        schedule = site_schedule(model)
        propagate = _propagator(model, schedule)

        def components(r: Float[Array, " n"]) -> tuple[Array, Array, Array]:
            log_weight, means, variances = scalar.component_posteriors(
                model.mixture, last(schedule).tau, r
            )
            return jax.nn.softmax(log_weight, 1).T, means.T, variances.T

        def block(x: Float[Array, "m B"], *others: Array) -> Tree:
            return reduce(*over_time(components)(propagate(x)[2]), *others)

        return map_blocks(block, samples, _width(model), *rest)

    def describe(self, model: Model, samples: Samples, wanted: tuple[str, ...]) -> dict[str, Array]:
        """The `wanted` of mean, var, covariance and probabilities, for each sample."""

        def summarize(weights: Array, means: Array, variances: Array) -> dict[str, Array]:
            mean = (weights * means).sum(0)
            var = (weights * (variances + (means - mean[None]) ** 2)).sum(0)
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


def cavities(model: Model, samples: Samples) -> tuple[Float[Array, "T n"], Array]:
    """r and tau: each source as if seen alone, through noise of variance tau (n,)."""
    schedule = site_schedule(model)
    propagate = _propagator(model, schedule)
    return map_blocks(lambda x: propagate(x)[2], samples, _width(model)), last(schedule).tau


def posterior_correlation(model: Model) -> Float[Array, "n n"]:
    """The correlations between the sources' errors, which the samples share."""
    covariance = _site_covariance(last(site_schedule(model)))
    scale = jax.lax.rsqrt(jnp.diagonal(covariance))
    return scale[:, None] * covariance * scale[None]


def _site_covariance(sites: Sites) -> Float[Array, "n n"]:
    """V = b - b G b, with the diagonal in a form that does not cancel."""
    gain = sites.white_mixing * sites.var[None]
    diagonal = jnp.diag(sites.var * sites.tau / (sites.var + sites.tau))
    return jnp.where(jnp.eye(len(sites.var), dtype=bool), diagonal, -gain.T @ gain)


def _add_uncertainty(of_means: Statistics, sites: Sites) -> Statistics:
    """The statistics of the posterior, from those of its means."""
    model, count = of_means.model, of_means.count
    mixture, total = model.mixture, sites.var + sites.tau
    pull = sites.whitener.T @ sites.white_mixing  # inv(C) A

    def tau_score(noise_score: Float[Array, "m m"]) -> Float[Array, " n"]:
        return of_means.variance_score.sum(1) - (model.mixing * (noise_score @ model.mixing)).sum(0)

    # The sites match these samples only on average, so the evidence still has a slope in tau,
    # and tau depends on A and R.
    through_tau = pull * (tau_score(of_means.noise_score) * total**2)[None]
    noise_score = of_means.noise_score + through_tau @ pull.T
    mixing_score = of_means.mixing_score - 2 * through_tau
    mixing_score += (2 * through_tau @ pull.T @ model.mixing - count * pull) * sites.var[None]

    # Shifting or rescaling a source, or trading its variance for noise, cannot change the
    # likelihood. The scores are made to say so exactly, or a fit would drift along those lines.
    def allot(error: Float[Array, " n"], power: int) -> Float[Array, "n q"]:
        """Among the Gaussians, by their information: where it moves the estimates least."""
        information = (
            mixture.weights * (total[:, None] / (mixture.variances + sites.tau[:, None])) ** power
        )
        return information * (error / information.sum(1))[:, None]

    variance_score = of_means.variance_score - allot(tau_score(noise_score), 2)
    shift = of_means.offset_score @ model.mixing - of_means.mean_score.sum(1)
    mean_score = of_means.mean_score + allot(shift, 1)
    stretch = (mixture.means * mean_score + 2 * mixture.variances * variance_score).sum(1)
    stretch -= (model.mixing * mixing_score).sum(0)
    return replace(
        of_means,
        source_outer=of_means.source_outer + count * _site_covariance(sites),
        mixing_score=mixing_score + pull * (stretch * total)[None],
        noise_score=noise_score,
        mean_score=mean_score,
        variance_score=variance_score,
    )
