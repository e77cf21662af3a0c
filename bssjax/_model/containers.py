"""The containers: a model of the recording and a prior on its parameters."""

import math
import operator
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from bssjax._model.algebra import power
from bssjax._model.blurred import Tilted, blur_sources, mixture_quantile, tilt
from bssjax._model.source_prior import Container, SourcePrior

# Users fill the containers with numbers, lists, or NumPy or JAX arrays; `vmap` with axes.
Numbers: TypeAlias = Any
PerSource: TypeAlias = Inexact[Array | np.ndarray, " n"]

PARAMETERS = ("mixing", "weights", "means", "variances", "noise", "offset")
# Stands for log 0 where it is added to others, and infinity would give NaN.
LOG_ZERO = -1e30
# What "source_prior" stands for in `learn`. A prior that is no `Mixture` learns all or none.
SOURCE_PARAMETERS = ("weights", "means", "variances")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mixture(SourcePrior):
    """The sources' prior: s_j ~ sum_k weights[j, k] N(means[j, k], variances[j, k]).

    Each field is (n, q). Rows of `weights` sum to 1, and weight 0 pads a source that has fewer
    than q Gaussians. A variance of 0 is an exact symbol. With complex data the means are complex,
    and each Gaussian is circular, with E|s - mean|^2 for its variance.
    """

    weights: Numbers
    means: Numbers
    variances: Numbers

    _holds_numbers = Container._holds_numbers

    def log_marginal(self, y: PerSource, var: PerSource) -> Any:
        """log sum_k weights[j, k] N(y_j; means[j, k], variances[j, k] + var_j), (n,)."""
        return self._tilt(y, var).log_density

    def moments(self) -> tuple[Any, Any]:
        """Each source's mean and variance, (n,) each. NumPy arrays stay NumPy arrays."""
        mean = (self.weights * self.means).sum(-1)
        return mean, (self.weights * (self.variances + power(self.means - mean[..., None]))).sum(-1)

    def tilted_moments(self, y: PerSource, var: PerSource) -> tuple[Any, Any]:
        return self._tilt(y, var).moments()

    def tilted_quantile(self, y: PerSource, var: PerSource, level: PerSource) -> Any:
        return mixture_quantile(level, *self._tilt(y, var).components())

    def for_sample(self, data: Numbers) -> Self:
        """With each weight times exp(data), (n, q). A `label_prior` becomes such data."""
        return self.replace(weights=self.weights * jnp.exp(data))

    def _tilt(self, y: PerSource, var: PerSource) -> Tilted:
        return tilt(blur_sources(self.replace(means=self.means + 0 * y[:, None]), var), y)

    @classmethod
    def pam(cls, n_sources: int, levels: int = 2, variance: float = 0.0) -> Self:
        """Equally likely symbols at -(levels - 1), ..., -1, 1, ..., levels - 1, two apart."""
        if levels < 2:
            raise ValueError(f"a constellation needs at least 2 levels, not {levels}")
        ones = np.ones((n_sources, levels))
        return cls(ones / levels, ones * np.arange(1 - levels, levels, 2), ones * variance)

    @classmethod
    def qam(cls, n_sources: int, order: int, variance: float = 0.0) -> Self:
        """`order` equally likely complex symbols of unit mean power, on a square grid.

        With side = sqrt(order), label k is in column k // side and row k % side, both rising.
        """
        side = math.isqrt(max(operator.index(order), 0))
        if side < 2 or side**2 != order:
            raise ValueError(f"the order of a QAM is a square such as 4, 16 or 64, not {order}")
        levels = np.arange(1 - side, side, 2)
        return cls._symbols(n_sources, np.add.outer(levels, 1j * levels).ravel(), variance)

    @classmethod
    def psk(cls, n_sources: int, order: int, variance: float = 0.0) -> Self:
        """`order` equally likely complex symbols: label k is exp(2 pi i k / order)."""
        if operator.index(order) < 2:
            raise ValueError(f"a constellation needs an order of at least 2, not {order}")
        return cls._symbols(n_sources, np.exp(2j * np.pi * np.arange(order) / order), variance)

    @classmethod
    def _symbols(cls, n_sources: int, points: np.ndarray, variance: float) -> Self:
        ones = np.ones((n_sources, len(points)))
        return cls(ones / len(points), ones * points / power(points).mean() ** 0.5, ones * variance)

    @classmethod
    def sparse(
        cls, n_sources: int, activity: float = 0.2, variance: float = 1.0, floor: float = 1e-3
    ) -> Self:
        """N(0, variance) with probability `activity` (label 1), else N(0, floor) (label 0)."""
        active = np.tile([0.0, 1.0], (n_sources, 1))
        weights = (1 - active) * (1 - activity) + active * activity
        return cls(weights, np.zeros_like(active), (1 - active) * floor + active * variance)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model(Container):
    """x = mixing @ s + offset + noise, with s ~ mixture and noise ~ N(0, noise_var).

    `mixing` is (m, n). `mixture` is a `Mixture`, or any other `SourcePrior`. `noise_var` is a
    scalar, (m,) variances or an (m, m) covariance, and a fit that learns it keeps that form.
    `offset` is a scalar or (m,). With complex data `mixing` and `offset` are complex, and the noise
    is circular.
    """

    mixing: Numbers
    mixture: Any
    noise_var: Numbers
    offset: Numbers = 0.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Prior(Container):
    """A_ij ~ N(mixing_mean, mixing_var) and 1 / variances ~ Gamma(variance_shape, variance_rate).

    The first pair broadcasts to (m, n), the second to (n, q). A pair left out is flat, as is an
    element whose `mixing_var` is infinite; `mixing_var` alone shrinks towards 0. The Gamma needs
    shape > 1 and rate > 0.
    """

    mixing_mean: Numbers = None
    mixing_var: Numbers = None
    variance_shape: Numbers = None
    variance_rate: Numbers = None


def source_moments(prior: SourcePrior) -> tuple[Inexact[Array, " n"], Float[Array, " n"]]:
    return prior.moments()


def rescale(model: Model, shift: PerSource, scale: PerSource) -> Model:
    """The same law of x, in terms of the sources (s - shift) / scale."""
    mixture = model.mixture.replace(
        means=(model.mixture.means - shift[:, None]) / scale[:, None],
        variances=model.mixture.variances / power(scale)[:, None],
    )
    offset = model.offset + model.mixing @ shift
    return model.replace(mixing=model.mixing * scale[None], mixture=mixture, offset=offset)


def reorder(model: Model, order: Int[Array | np.ndarray, " n"]) -> Model:
    mixture = Mixture(*(field[order] for field in vars(model.mixture).values()))
    return model.replace(mixing=model.mixing[:, order], mixture=mixture)


def take_learnt(learn: tuple[str, ...], new: Model, old: Model) -> Model:
    """The parameters named in `learn` from `new`, the others from `old`."""

    def source(name: str) -> Model:
        return new if name in learn else old

    mixture = source("weights").mixture
    if isinstance(mixture, Mixture):
        means, variances = source("means").mixture.means, source("variances").mixture.variances
        mixture = Mixture(mixture.weights, means, variances)
    return Model(
        source("mixing").mixing, mixture, source("noise").noise_var, source("offset").offset
    )


def log_weights(weights: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log(weights), with a padded 0 giving a huge negative number and a gradient of 0."""
    present = weights != 0
    return jnp.where(present, jnp.log(jnp.where(present, weights, 1)), LOG_ZERO)


def with_weights(model: Model, weights: Numbers) -> Model:
    return model.replace(mixture=model.mixture.replace(weights=weights))
