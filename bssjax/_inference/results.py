"""What inference returns, whichever engine ran."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bssjax._model import noise as _noise
from bssjax._model.containers import Mixture, Model


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Statistics:
    """Sums over samples under `model`, of a size that does not depend on T.

    The sufficient statistics are kept centred on the model, as scores: gradients of the
    log-likelihood. With e = x - A s - offset and expectations under the posterior,

        mixing_score    (m, n)  sum inv(R) E[e s']
        offset_score    (m,)    sum inv(R) E[e]
        noise_score     (m, m)  sum inv(R) (E[e e'] - R) inv(R) / 2
        mean_score      (n, q)  sum E[1(z_j = k) (s_j - m_jk)] / v_jk
        variance_score  (n, q)  sum E[1(z_j = k) ((s_j - m_jk)^2 - v_jk)] / (2 v_jk^2)

    Raw moments would lose these to rounding when the noise is low. `count` is the number of
    samples, `label_counts` (n, q) sums p(z_j = k), `source_sum` (n,) E[s] and `source_outer`
    (n, n) E[s s'].
    """

    model: Model
    count: Float[Array, ""]
    log_likelihood: Float[Array, ""]
    label_counts: Float[Array, "n q"]
    source_sum: Float[Array, " n"]
    source_outer: Float[Array, "n n"]
    mixing_score: Float[Array, "m n"]
    offset_score: Float[Array, " m"]
    noise_score: Float[Array, "m m"]
    mean_score: Float[Array, "n q"]
    variance_score: Float[Array, "n q"]
    # About how many nats rounding or approximation may put between `log_likelihood` and the
    # function whose gradient the scores are.
    _error: Float[Array, ""]


def likelihood_gradient(statistics: Statistics) -> Model:
    """The gradient of the log-likelihood, in the shape of the model."""
    model = statistics.model
    weights = model.mixture.weights
    # Centred, which changes nothing along the simplex and spares a later cancellation.
    excess = statistics.label_counts - statistics.count * weights
    mixture = Mixture(
        excess / jnp.where(weights > 0, weights, 1),
        statistics.mean_score,
        statistics.variance_score,
    )
    noise = _noise.sum_to_form(statistics.noise_score, model.noise_var)
    return Model(statistics.mixing_score, mixture, noise, statistics.offset_score)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Posterior:
    """The sources given x: `mean`, `var` and each one's most probable label, all (T, n).

    `expectation` names the engine that ran. On request, `covariance` is (T, n, n),
    `probabilities` (T, n, q) holds p(z_j = k | x), and `lower` and `upper` (T, n) bound a
    credible interval.
    """

    mean: Float[Array, "T n"]
    var: Float[Array, "T n"]
    labels: Int[Array, "T n"]
    expectation: str = field(metadata={"static": True})
    covariance: Float[Array, "T n n"] | None = None
    probabilities: Float[Array, "T n q"] | None = None
    lower: Float[Array, "T n"] | None = None
    upper: Float[Array, "T n"] | None = None
