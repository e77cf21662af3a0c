"""What inference returns, whichever engine ran."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from bssjax._model import noise as _noise
from bssjax._model.algebra import n_parts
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
    (n, n) E[s s']. For complex data ' also conjugates, a square is |.|^2, and the gradient in a
    parameter's real and imaginary parts is twice its score.
    """

    model: Model
    count: Float[Array, ""]
    log_likelihood: Float[Array, ""]
    label_counts: Float[Array, "n q"]
    source_sum: Inexact[Array, " n"]
    source_outer: Inexact[Array, "n n"]
    mixing_score: Inexact[Array, "m n"]
    offset_score: Inexact[Array, " m"]
    noise_score: Inexact[Array, "m m"]
    mean_score: Inexact[Array, "n q"]
    variance_score: Float[Array, "n q"]
    # About how many nats rounding or approximation may put between `log_likelihood` and the
    # function whose gradient the scores are.
    _error: Float[Array, ""]
    _fixed_weights: bool = field(default=False, metadata={"static": True})


def likelihood_gradient(statistics: Statistics) -> Model:
    """The gradient of the log-likelihood in the shape of the model, as `jax.grad` would give it."""
    model = statistics.model
    weights = model.mixture.weights

    def gradient(score: Array) -> Array:
        return score if n_parts(model.mixing) == 1 else 2 * score.conj()

    # Centred, which changes nothing along the simplex and spares a later cancellation.
    excess = statistics.label_counts - statistics.count * weights
    mixture = Mixture(
        excess / jnp.where(weights > 0, weights, 1),
        gradient(statistics.mean_score),
        gradient(statistics.variance_score),
    )
    noise = gradient(_noise.sum_to_form(statistics.noise_score, model.noise_var))
    return Model(
        gradient(statistics.mixing_score), mixture, noise, gradient(statistics.offset_score)
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Posterior:
    """The sources given x: `mean`, `var` and each one's most probable label, all (T, n).

    `labels` is None unless the prior is a `Mixture`.
    `expectation` names the engine that ran. On request, `covariance` is (T, n, n),
    `probabilities` (T, n, q) holds p(z_j = k | x), and `lower` and `upper` (T, n) bound a
    credible interval; of a complex source, for its real and its imaginary part.
    """

    mean: Inexact[Array, "T n"]
    var: Float[Array, "T n"]
    labels: Int[Array, "T n"] | None
    expectation: str = field(metadata={"static": True})
    covariance: Inexact[Array, "T n n"] | None = None
    probabilities: Float[Array, "T n q"] | None = None
    lower: Inexact[Array, "T n"] | None = None
    upper: Inexact[Array, "T n"] | None = None
