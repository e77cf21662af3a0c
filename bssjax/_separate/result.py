"""What `separate` returns."""

import operator
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from bssjax._loop.driver import History
from bssjax._model.checks import check_model, check_width
from bssjax._model.containers import Model, source_moments
from bssjax._recording import screening
from bssjax._runtime.atomic import atomic_path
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

    def __post_init__(self) -> None:
        object.__setattr__(self, "model", check_model(self.model, np.dtype(np.float64)))

    @property
    def sources(self) -> Float[np.ndarray, "T n"]:
        """The posterior mean of the sources, (T, n)."""
        return self._per_sample("mean")

    @property
    def source_var(self) -> Float[np.ndarray, "T n"]:
        """Their posterior variance, (T, n)."""
        return self._per_sample("var")

    @property
    def labels(self) -> Int[np.ndarray, "T n"]:
        """Each source's most probable Gaussian, (T, n)."""
        return self._per_sample("labels")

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
            infer.fill(values, name, self.model, self._x, self._requested)
            self._arrays[name] = values
        return self._arrays[name]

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
        return (
            f"<Separation of {n_sensors} channels into {n_sources} sources, which hold "
            f"{self.variance_share.sum():.1%} of the variance; {state}>"
        )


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
            infer.fill(sources, "mean", result.model, x, result._requested)
            sources.flush()
            del sources
        result._arrays["mean"] = np.load(out, mmap_mode="r")
    return result
