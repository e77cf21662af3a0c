"""`separate` as a scikit-learn transformer."""

from numbers import Integral
from typing import Any, Literal, Self

import numpy as np
from jaxtyping import Float

from bssjax._model.checks import check_choice, check_count
from bssjax._nonnegative.stages import is_bounded
from bssjax._recording.screening import Named
from bssjax._runtime.optional import require
from bssjax._runtime.programs import default_device
from bssjax._search.reduced import noise_whitener
from bssjax._separate.bounds import fill_bounded, has_bounds
from bssjax._separate.infer import total_log_likelihood
from bssjax._separate.result import Separation
from bssjax._separate.separate import separate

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
            If False it gives `(X - mean_) @ components_.T`, as FastICA does, and the model is
            fitted without noise, which makes that a good unmixing.
        nonnegative: Whether the sources cannot be negative. Nothing is then centred, and
            `n_components` is by default "auto". It needs `denoise`.
        sum_to_one: Whether each sample's sources also sum to 1.
        max_iter: The most passes in each run of the optimiser.
        random_state: Seeds the starts. An integer is the `seed` of `bssjax.separate`.

    Attributes:
        mixing_: The mixing matrix, (m, n).
        components_: Its pseudo-inverse (n, m), weighted by the precision of the noise.
        mean_: The model's offset, (m,): the mean of X, unless the sources are non-negative.
        n_iter_: The iterations of the last run.
        model_: The fitted `bssjax.Model`.
    """

    nonnegative = sum_to_one = False  # for older pickles

    def __init__(
        self,
        n_components: int | Literal["auto"] | None = None,
        *,
        denoise: bool = True,
        nonnegative: bool = False,
        sum_to_one: bool = False,
        max_iter: int = 500,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.n_components = n_components
        self.denoise = denoise
        self.nonnegative = nonnegative
        self.sum_to_one = sum_to_one
        self.max_iter = max_iter
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the model to X (T, m). `y` is ignored."""
        check_choice("denoise", self.denoise, (True, False))
        if is_bounded(self.nonnegative, self.sum_to_one) and not self.denoise:
            raise ValueError("a linear unmixing cannot keep sources nonnegative: set denoise=True")
        if isinstance(self.n_components, str):
            check_choice("a named n_components", self.n_components, ("auto",))
        elif self.n_components is not None:
            check_count("n_components", self.n_components)
        x = self._validate(X, ensure_min_samples=2)
        random = validation.check_random_state(self.random_state)
        seed: Any = self.random_state
        seed = seed if isinstance(seed, Integral) else random.randint(2**31 - 1)
        named = Named(x, getattr(self, "feature_names_in_", None))
        result = separate(
            named,
            self.n_components,
            nonnegative=self.nonnegative,
            sum_to_one=self.sum_to_one,
            noise=self._noise(x),
            max_iter=self.max_iter,
            seed=seed,
            progress=False,
        )
        self.model_, self.n_iter_, self._faults = result.model, result.n_iter, result._faults
        self._bounds = result._bounds
        self.mixing_, self.mean_ = result.model.mixing, result.model.offset
        live = self.mixing_.any(1)
        whiten = noise_whitener(self.model_, live)
        self.components_ = np.zeros_like(self.mixing_.T)
        self.components_[:, live] = whiten(np.linalg.pinv(whiten(self.mixing_[live])).T, True).T
        if not self.denoise and result.noise_range and result.noise_range[0].all():
            # What the components leave out is noise all the same, and `score` must allow for it.
            self.model_ = self.model_.replace(noise_var=np.mean(result.noise_range, 0))
        return self

    def _noise(self, x: np.ndarray) -> Literal["auto", "none"]:
        """A linear unmixing is best fitted without noise, if there is to be one that inverts A."""
        invertible = self.n_components != "auto" and (self.n_components or 0) <= x.shape[1]
        return "none" if invertible and not self.denoise else "auto"

    def transform(self, X: Any) -> Float[np.ndarray, "T n"]:
        """The sources (T, n) of X (T, m). Without `denoise`, a sample with a gap gives NaN."""
        validation.check_is_fitted(self)
        x = self._validate(X, reset=False)
        if self.denoise:
            learnt = {name: getattr(self, name, None) for name in ("_faults", "_bounds")}
            return Separation(self.model_, **learnt).apply(x).sources  # type: ignore[arg-type]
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
        if has_bounds(self.model_):
            each = np.empty(len(x))
            fill_bounded(each, "evidence", x, 0, self.model_, self._bounds, None, default_device())
            return float(each.mean())
        return total_log_likelihood(self.model_, x) / len(x)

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
