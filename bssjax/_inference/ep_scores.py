"""The scores of expectation propagation, from those of the posterior means."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Float

from bssjax._inference.results import Statistics
from bssjax._inference.sites import Sites


def site_covariance(sites: Sites) -> Float[Array, "n n"]:
    """V = b - b G b, with the diagonal in a form that does not cancel."""
    gain = sites.white_mixing * sites.var[None]
    diagonal = jnp.diag(sites.var * sites.tau / (sites.var + sites.tau))
    return jnp.where(jnp.eye(len(sites.var), dtype=bool), diagonal, -gain.T @ gain)


def add_uncertainty(of_means: Statistics, sites: Sites) -> Statistics:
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
        source_outer=of_means.source_outer + count * site_covariance(sites),
        mixing_score=mixing_score + pull * (stretch * total)[None],
        noise_score=noise_score,
        mean_score=mean_score,
        variance_score=variance_score,
    )
