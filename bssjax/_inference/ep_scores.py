"""The scores of expectation propagation, from those of the posterior means.

docs/derivations.md derives them, in these names.
"""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from bssjax._inference.results import Statistics
from bssjax._inference.sites import Sites
from bssjax._model.algebra import adjoint


def site_covariance(sites: Sites) -> Inexact[Array, "n n"]:
    """V = b - b G b, with the diagonal in a form that does not cancel."""
    gain = sites.white_mixing * sites.var[None]
    diagonal = jnp.diag(sites.var * sites.tau / (sites.var + sites.tau))
    return jnp.where(jnp.eye(len(sites.var), dtype=bool), diagonal, -adjoint(gain) @ gain)


def add_uncertainty(of_means: Statistics, sites: Sites) -> Statistics:
    """The statistics of the posterior, from those of its means."""
    model, count = of_means.model, of_means.count
    mixture, total, columns = model.mixture, sites.var + sites.tau, model.mixing.conj()
    filters = adjoint(sites.whitener) @ sites.white_mixing  # inv(C) A

    def tau_score(noise_score: Inexact[Array, "m m"]) -> Float[Array, " n"]:
        along_columns = (columns * (noise_score @ model.mixing)).sum(0).real
        return of_means.variance_score.sum(1) - along_columns

    # The sites match these samples only on average, so the evidence still has a slope in tau,
    # and tau depends on A and R.
    through_tau = filters * (tau_score(of_means.noise_score) * total**2)[None]
    through_covariance = through_tau @ adjoint(filters)
    noise_score = of_means.noise_score + through_covariance
    mixing_score = of_means.mixing_score - 2 * through_tau
    mixing_score += (2 * through_covariance @ model.mixing - count * filters) * sites.var[None]

    # Shifting or rescaling a source, or trading its variance for noise, cannot change the
    # likelihood. The scores are made to say so exactly, or a fit would drift along those lines.
    def allot(error: Inexact[Array, " n"], exponent: int) -> Inexact[Array, "n q"]:
        """Among the Gaussians, by their information: where it moves the estimates least."""
        sharpness = total[:, None] / (mixture.variances + sites.tau[:, None])
        information = mixture.weights * sharpness**exponent
        return information * (error / information.sum(1))[:, None]

    variance_score = of_means.variance_score - allot(tau_score(noise_score), 2)
    shift_error = of_means.offset_score @ columns - of_means.mean_score.sum(1)
    mean_score = of_means.mean_score + allot(shift_error, 1)
    of_mixture = mixture.means.conj() * mean_score + 2 * mixture.variances * variance_score
    scale_error = of_mixture.sum(1) - (columns * mixing_score).sum(0)
    return replace(
        of_means,
        source_outer=of_means.source_outer + count * site_covariance(sites),
        mixing_score=mixing_score + filters * (scale_error * total)[None],
        noise_score=noise_score,
        mean_score=mean_score,
        variance_score=variance_score,
    )
