"""`separate` as a scikit-learn transformer."""

import math
from numbers import Integral
from typing import Any, Literal, Self

import numpy as np
from jaxtyping import Bool, Float

from bssjax._checks import check_choice, check_count
from bssjax._inference.queries import log_likelihood
from bssjax._inference.samples import Samples
from bssjax._model import Model
from bssjax._separate.data import round_up
from bssjax._separate.result import Separation
from bssjax._separate.separate import separate
from bssjax.io._messages import require

require("sklearn", "bssjax.sklearn")

from sklearn import base  # noqa: E402
from sklearn.utils import validation  # noqa: E402

__all__ = ["BayesianICA"]

_FLOATS = [np.float64, np.float32]


class BayesianICA(base.ClassNamePrefixFeaturesOutMixin, base.TransformerMixin, base.BaseEstimator):
    """Independent components of noisy data X (T, m), in which NaN marks a missing value.

    Args:
        n_components: The number n of sources: by default the rank of X. It may exceed m, and
            "auto" chooses it by evidence.
        denoise: Whether `transform` gives the sources' posterior mean, which is not linear in X.
            If False it gives `(X - mean_) @ components_.T`, as FastICA does.
        max_iter: The most passes in each run of the optimiser.
        random_state: Seeds the starts. An integer is the `seed` of `bssjax.separate`.

    Attributes:
        mixing_: The mixing matrix, (m, n).
        components_: Its pseudo-inverse (n, m), weighted by the precision of the noise.
        mean_: The model's mean of X, (m,).
        n_iter_: The iterations of the last run.
        model_: The fitted `bssjax.Model`.
    """

    def __init__(
        self,
        n_components: int | Literal["auto"] | None = None,
        *,
        denoise: bool = True,
        max_iter: int = 500,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.n_components = n_components
        self.denoise = denoise
        self.max_iter = max_iter
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the model to X (T, m). `y` is ignored."""
        check_choice("denoise", self.denoise, (True, False))
        if isinstance(self.n_components, str):
            check_choice("a named n_components", self.n_components, ("auto",))
        elif self.n_components is not None:
            check_count("n_components", self.n_components)
        x = self._validate(X, ensure_min_samples=2)
        random = validation.check_random_state(self.random_state)
        seed: Any = self.random_state
        seed = seed if isinstance(seed, Integral) else random.randint(2**31 - 1)
        result = separate(x, self.n_components, max_iter=self.max_iter, seed=seed, progress=False)
        self.model_, self.n_iter_ = result.model, result.n_iter
        self.mixing_, self.mean_ = result.model.mixing, result.model.offset
        live = self.mixing_.any(1)
        whitener = _whitener(self.model_, live)
        self.components_ = np.zeros_like(self.mixing_.T)
        self.components_[:, live] = np.linalg.pinv(whitener @ self.mixing_[live]) @ whitener
        return self

    def transform(self, X: Any) -> Float[np.ndarray, "T n"]:
        """The sources (T, n) of X (T, m). Without `denoise`, a sample with a gap gives NaN."""
        validation.check_is_fitted(self)
        x = self._validate(X, reset=False)
        if self.denoise:
            return Separation(self.model_).apply(x).sources
        live = self.mixing_.any(1)
        return ((x - self.mean_)[:, live] @ self.components_.T[live]).astype(x.dtype)

    def inverse_transform(self, X: Any) -> Float[np.ndarray, "T m"]:
        """The channels (T, m) that the sources X (T, n) give, without noise."""
        validation.check_is_fitted(self)
        sources = validation.check_array(X, dtype=_FLOATS, ensure_all_finite="allow-nan")
        if sources.shape[1] != self._n_features_out:
            raise ValueError(
                f"X has {sources.shape[1]} columns, but there are {self._n_features_out} components"
            )
        return (sources @ self.mixing_.T + self.mean_).astype(sources.dtype)

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log-likelihood of the samples of X (T, m), in nats. `y` is ignored.

        Missing values, and channels that were flat in the fit, are integrated out.
        """
        validation.check_is_fitted(self)
        x = self._validate(X, reset=False)
        patterns, which = np.unique(~np.isnan(x) & self.mixing_.any(1), axis=0, return_inverse=True)
        return sum(
            _log_likelihood(self.model_, x[which.ravel() == index], present)
            for index, present in enumerate(patterns)
            if present.any()
        ) / len(x)

    def _validate(self, X: Any, **options: Any) -> Float[np.ndarray, "T m"]:
        return validation.validate_data(
            self, X, dtype=_FLOATS, ensure_all_finite="allow-nan", **options
        )

    @property
    def _n_features_out(self) -> int:
        return self.mixing_.shape[1]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _whitener(model: Model, present: Bool[np.ndarray, " m"]) -> Float[np.ndarray, "p p"]:
    """The triangular map that gives the channels present unit noise."""
    noise = model.noise_var
    noise = noise if noise.ndim == 2 else np.eye(len(present)) * noise
    return np.linalg.inv(np.linalg.cholesky(noise[present][:, present]))


def _log_likelihood(
    model: Model, x: Float[np.ndarray, "T m"], present: Bool[np.ndarray, " m"]
) -> float:
    """Offset, units and the part of x outside the span of A are dealt with here, in float64."""
    whitener = _whitener(model, present)
    white = (x - model.offset)[:, present] @ whitener.T
    basis, mixing = np.linalg.qr(whitener @ model.mixing[present])
    inside = white @ basis
    outside = ((white - inside @ basis.T) ** 2).sum()
    # Padded with silent channels and unused rows, so that few programs are compiled.
    silent = min(model.mixing.shape) - len(mixing)
    core = Model(np.pad(mixing, ((0, silent), (0, 0))), model.mixture, 1.0)
    rows: Any = np.pad(inside, ((0, round_up(len(x), 1024) - len(x)), (0, silent)))
    count: Any = np.int32(len(x))
    total = float(log_likelihood(core, Samples(rows.astype(np.float32), limit=count)))
    constant = (present.sum() - rows.shape[1]) * math.log(2 * math.pi) / 2
    return float(total - outside / 2 + len(x) * (np.log(np.diag(whitener)).sum() - constant))
