"""The model of the coefficients, and its log-posterior. docs/structure.md has the equations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bssjax._inference.cavities import find_cavities
from bssjax._model.blurred import Tilted, blur, over_gaussians, tilt
from bssjax._model.containers import Mixture
from bssjax._structure.causal import CausalPrior
from bssjax._structure.levels import Levels, Places, noise_at, step_sizes

# With more sources than this, O(n^3) a coefficient is too dear. Their noise then counts as a part
# of them, as in ICA.
MOST_COUPLED = 16
# XLA fuses the work on this many Gaussians into one loop. With more, it repeats much of it.
_FEW_GAUSSIANS = 4


class Parameters(NamedTuple):
    mixing: Float[Array, "r n"]  # in the coordinates of `Setting.projection`
    sources: CausalPrior
    levels: Levels


class Setting(NamedTuple):
    """What a fit does not learn."""

    projection: Float[Array, "r m"]  # to coordinates where the first A is about the identity
    expansion: Float[Array, "m r"]  # and from those to A
    dither: Float[Array, ""]  # its variance
    cost: Float[Array, " steps"]  # `step_costs`
    centre: Parameters  # of a Gaussian prior; here `mixing` is (m, n), and is A's
    precision: Parameters
    free: Parameters  # 1 for what is learnt, else 0


class Block(NamedTuple):
    """Coefficients, and what is known of each before it is seen."""

    x: Float[Array, "m B"]
    features: Float[Array, "n F B"]
    places: Places


def tilt_each(mixture: Mixture, r: Float[Array, "n B"], tau: Float[Array, "n B"]) -> Tilted:
    """For a mixture whose fields are (n, q, B), or broadcast to that."""
    weights, means, variances = (field.swapaxes(0, 1) for field in vars(mixture).values())
    law = blur(weights, means, variances, tau)
    return tilt(law.listed() if len(law.means) <= _FEW_GAUSSIANS else law, r)


def matching_var(posterior: Tilted) -> Float[Array, "n B"]:
    """The b of a site N(0, b) that shrinks r as the prior does, whose Gaussians are about 0."""
    shares = jax.tree.map(jnp.multiply, posterior.probabilities, posterior.law.precisions)
    return over_gaussians(jnp.multiply, shares, posterior.law.variances) / over_gaussians(
        jnp.positive, shares
    )


def infer(parameters: Parameters, setting: Setting, block: Block) -> tuple[Array, Tilted]:
    """log p(projection x | features), (B,), by expectation propagation; and the posterior."""
    (rank, n_sources), mixing = parameters.mixing.shape, parameters.mixing
    mixture = parameters.sources.for_sample(block.features)
    unmixing, log_volume = setting.projection, 0.0
    if rank >= n_sources:
        square = jnp.hstack([mixing, jnp.eye(rank, dtype=mixing.dtype)[:, n_sources:]])
        unmixing, log_volume = jnp.linalg.inv(square) @ unmixing, jnp.linalg.slogdet(square)[1]
    y, on_channels = unmixing @ block.x, noise_at(parameters.levels, block.places) + setting.dither

    if rank >= n_sources > MOST_COUPLED:
        posterior = tilt_each(mixture, y, jnp.zeros_like(y))
        return posterior.log_density.sum(0) - log_volume, posterior
    noise = (unmixing[:, None] * unmixing[None]) @ on_channels
    if rank < n_sources:
        return _infer_crowded(mixing, mixture, noise, y)
    tau = unmixing[:n_sources] ** 2 @ on_channels
    grain = jnp.exp(parameters.levels.grain)[:, None] * tau
    mixture = mixture.replace(variances=mixture.variances + grain[:, None])
    site_var = matching_var(tilt_each(mixture, y[:n_sources], tau))
    r, tau, log_rest = find_cavities(None, noise, y, site_var)
    posterior = tilt_each(mixture, r, tau)
    return log_rest + posterior.log_density.sum(0) - log_volume, posterior


def _infer_crowded(
    mixing: Float[Array, "r n"], mixture: Mixture, noise: Float[Array, "r r B"], y: Array
) -> tuple[Array, Tilted]:
    """With more sources than channels, propagation's evidence is far from a density, and a fit
    would seek out where it is too high. Here one source at random has its whole mixture, and the
    others their middle Gaussian. One set of cavities gives that law exactly."""
    middle = mixture.variances[:, 1]
    r, tau, log_rest = find_cavities(mixing, noise, y, middle)
    posterior = tilt_each(mixture, r, tau)
    usual = -(r**2 / (middle + tau) + jnp.log(2 * jnp.pi * (middle + tau))) / 2
    gain = jax.nn.logsumexp(posterior.log_density - usual, 0) - jnp.log(len(r))
    return log_rest + usual.sum(0) + gain, posterior


def log_gaussian_prior(parameters: Parameters, setting: Setting) -> Float[Array, ""]:
    squares = jax.tree.map(
        lambda value, centre, precision: (precision * (value - centre) ** 2).sum(),
        parameters._replace(mixing=setting.expansion @ parameters.mixing),
        *(setting.centre, setting.precision),
    )
    return -jnp.stack(jax.tree.leaves(squares)).sum() / 2


def log_prior(parameters: Parameters, setting: Setting, count: Array) -> Float[Array, ""]:
    """Up to a constant, for `count` coefficients."""
    roughness = count * setting.cost @ step_sizes(parameters.levels)
    # A column of 0 is a stationary point, where the grain stands for the whole source.
    log_lengths = jnp.log((parameters.mixing**2).sum(0)) / 2
    return log_gaussian_prior(parameters, setting) - roughness - (log_lengths**2).sum() / 2
