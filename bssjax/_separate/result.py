"""What `separate` returns."""

import operator
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from bssjax._loop.driver import History
from bssjax._model.checks import check_model, check_width
from bssjax._model.containers import Model, source_moments
from bssjax._recording import screening
from bssjax._recording.faults import Faults
from bssjax._runtime.atomic import atomic_path
from bssjax._search.doubt import Doubt
from bssjax._separate import infer
from bssjax._separate.archive import PathLike


@dataclass(frozen=True, repr=False, eq=False)
class Separation:
    """A fitted `model` and the sources of one recording. Arrays are NumPy, in the data's units.

    `history` holds the iterations of the last run, on all the data, and `converged` says whether
    it met its tolerance. `expectation` names the engine that fitted. With `n_sources="auto"`,
    `evidence` maps each number of sources tried to its score in nats. The per-sample arrays are
    computed on first use.
    """

    model: Model
    history: History | None = None
    converged: bool = True
    expectation: str = "auto"
    evidence: dict[int, float] | None = None
    _x: Any = None
    _requested: str = "auto"  # the engine that the user asked for
    _arrays: dict[str, np.ndarray] = field(default_factory=dict)
    # Older pickles lack these, and find the class's defaults.
    _doubt: Doubt | None = None
    _faults: Faults | None = None
    _device: tuple[str, int] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "model", check_model(self.model, np.dtype(np.float64)))

    @property
    def sources(self) -> Float[np.ndarray, "T n"]:
        """The posterior mean of the sources, (T, n)."""
        return self._per_sample("mean")

    @property
    def source_var(self) -> Float[np.ndarray, "T n"]:
        """Their error variance, (T, n): the posterior's, plus what is unknown of noise and A."""
        return self._per_sample("var")

    @property
    def labels(self) -> Int[np.ndarray, "T n"]:
        """Each source's most probable Gaussian, (T, n)."""
        return self._per_sample("labels")

    @property
    def noise_range(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The least and the greatest noise that the data allow, each shaped like `noise_var`.

        It reaches about two standard errors to each side. A least of 0 means that the data do not
        fix the noise. It is None for a result that was not fitted with one.
        """
        if self._doubt is None:
            return None
        return self._doubt.low * self.model.noise_var, self._doubt.high * self.model.noise_var

    def interval(
        self, mass: float = 0.9
    ) -> tuple[Float[np.ndarray, "T n"], Float[np.ndarray, "T n"]]:
        """Lower and upper ends, (T, n) each, that hold each source with probability `mass`.

        They are quantiles of its posterior mixture, widened as `source_var` is. A loaded result has
        no recording, and gives those of a Gaussian of that variance.
        """
        if isinstance(mass, bool) or not isinstance(mass, Real) or not 0 < float(mass) < 1:
            raise ValueError(f"interval takes a probability between 0 and 1, not {mass!r}")
        if self._x is None:
            reach = NormalDist().inv_cdf((1 + mass) / 2) * np.sqrt(self.source_var)
            return self.sources - reach, self.sources + reach
        ends = np.empty((*self._shape, 2), self._dtype)
        self._reader.fill(ends, "interval", self._x, mass)
        return ends[..., 0], ends[..., 1]

    @property
    def n_iter(self) -> int:
        """The number of iterations in `history`."""
        return 0 if self.history is None else len(self.history.objective)

    @property
    def variance_share(self) -> Float[np.ndarray, " n"]:
        """Each source's share (n,) of the recording's variance. The rest is noise."""
        power = source_power(self.model)
        noise, live = self.model.noise_var, self.model.mixing.any(1)
        noise = np.broadcast_to(np.diag(noise) if noise.ndim == 2 else noise, live.shape)
        return power / (power.sum() + noise[live].sum())

    def reconstruct(self, exclude: int | Iterable[int] = ()) -> Float[np.ndarray, "T m"]:
        """The recording (T, m) without its noise and the excluded sources: A s + offset."""
        mixing = self.model.mixing.copy()
        n_sources = mixing.shape[1]
        for index in exclude if isinstance(exclude, Iterable) else [exclude]:
            if isinstance(index, bool) or not -n_sources <= operator.index(index) < n_sources:
                raise ValueError(f"exclude takes sources 0 to {n_sources - 1}, not {index!r}")
            mixing[:, index] = 0
        out = np.empty((len(self.sources), len(mixing)), self.sources.dtype)
        for part in screening.chunks(out):
            out[part] = self.sources[part] @ mixing.T + self.model.offset
        return out

    def apply(self, x: Any, *, out: PathLike | None = None) -> "Separation":
        """The same model on another recording x (T, m) of the same channels, without refitting.

        `out` names a new .npy file to write the sources to, and to map them from.
        """
        x, _ = screening.as_recording(x)
        check_width(x.shape, len(self.model.mixing))
        check_new_file(out)
        screening.channel_ranges(x)
        return attach(self, x, out)

    def _per_sample(self, name: str) -> np.ndarray:
        if name not in self._arrays:
            if self._x is None:
                raise ValueError("this result holds a model alone: call .apply(x) for sources")
            values = np.empty(self._shape, np.int32 if name == "labels" else self._dtype)
            self._reader.fill(values, name, self._x)
            self._arrays[name] = values
        return self._arrays[name]

    @property
    def _reader(self) -> infer.Reader:
        device = infer.find_device(self._device)
        return infer.Reader(self.model, self._requested, self._doubt, self._faults, device)

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self._x), self.model.mixing.shape[1]

    @property
    def _dtype(self) -> np.dtype:
        short = self._x.dtype.kind == "f" and self._x.dtype.itemsize <= 4
        return np.dtype(np.float32 if short else np.float64)

    def __repr__(self) -> str:
        n_sensors, n_sources = self.model.mixing.shape
        state = "converged" if self.converged else "not converged"
        if noise := describe_noise(self):
            state += f"; {noise}"
        return (
            f"<Separation of {n_sensors} channels into {n_sources} sources, which hold "
            f"{self.variance_share.sum():.1%} of the variance; {state}>"
        )


def describe_noise(result: Separation) -> str:
    """A remark if the noise might be under half of its greatest value, else nothing."""
    if result.noise_range is None:
        return ""
    model, live = result.model, result.model.mixing.any(1)
    low, high, fitted = (
        np.broadcast_to(np.diag(one) if one.ndim == 2 else one, live.shape)[live].sum()
        for one in (*result.noise_range, model.noise_var)
    )
    if low > high / 2:
        return ""
    total = source_power(model).sum() + fitted
    return f"the data do not fix the noise, which may be {100 * low / total:.2g}% to {100 * high / total:.2g}% of it"


def source_power(model: Model) -> Float[np.ndarray, " n"]:
    return (model.mixing**2).sum(0) * source_moments(model.mixture)[1]


def check_new_file(out: PathLike | None) -> None:
    if out is not None and Path(out).exists():
        raise FileExistsError(f"{out} exists already: remove it, or name another file")
    if out is not None and not Path(out).parent.is_dir():
        raise FileNotFoundError(f"the folder of {out} does not exist")


def attach(result: Separation, x: screening.Raw, out: PathLike | None) -> Separation:
    """The result with x as its recording."""
    # A copy, since the user may change x before the sources are first used.
    result = replace(result, _x=x if isinstance(x, np.memmap) else x.copy(), _arrays={})
    if out is not None:
        with atomic_path(Path(out)) as temporary:
            sources = np.lib.format.open_memmap(temporary, "w+", result._dtype, result._shape)
            result._reader.fill(sources, "mean", x)
            sources.flush()
            del sources
        result._arrays["mean"] = np.load(out, mmap_mode="r")
    return result
