"""What `separate` returns."""

import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Inexact, Int

from bssjax import _moved
from bssjax._loop.driver import History
from bssjax._model.algebra import n_parts, real_dtype, widest
from bssjax._model.checks import check_count, check_width
from bssjax._model.containers import Model, Prior
from bssjax._posterior.draws import ModelDraws
from bssjax._posterior.sample import N_WARMUP
from bssjax._recording import screening
from bssjax._recording.faults import Faults
from bssjax._recording.fills import filled_rows
from bssjax._runtime.atomic import atomic_path
from bssjax._search.pilots import labels_of
from bssjax._search.runner import Run
from bssjax._separate import infer
from bssjax._separate.archive import PathLike
from bssjax._separate.bounds import (
    Bounds,
    check_result_model,
    fill_bounded,
    has_bounds,
    within_bounds,
)
from bssjax._separate.draws import draw_models
from bssjax._separate.stability import find_stability
from bssjax._stages.convention import source_power
from bssjax._stages.uncertainty import Uncertainty
from bssjax._structure.fitting import Structure


@dataclass(frozen=True, repr=False, eq=False)
class Separation:
    """A fitted `model` and the sources of one recording. Arrays are NumPy, in the data's units.

    `history` holds the iterations of the last run, on all the data, and `converged` says whether
    it met its tolerance. `expectation` names the engine that fitted. With `n_sources="auto"`,
    `evidence` maps each number of sources tried to its score in nats. The per-sample arrays are
    computed on first use.

    With `structure`, per-sample arrays are laid out as the recording is: (H, W, n) for a picture.
    `model.mixture` is then the law of the sources' coefficients, and `labels` are those of the
    coefficients, a frame's in the place of its samples.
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
    _uncertainty: Uncertainty | None = None
    _faults: Faults | None = None
    _device: tuple[str, int] | None = None
    _runs: tuple[Run, ...] = ()
    _pilots: np.ndarray | None = None
    _structure: Structure | None = None
    _refit: Callable[..., "Separation"] | None = None
    _bounds: Bounds | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "model", check_result_model(self.model))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_moved.with_new_names(state))

    @property
    def sources(self) -> Inexact[np.ndarray, "T n"]:
        """The posterior mean of the sources, (T, n)."""
        return self._per_sample("mean")

    @property
    def source_var(self) -> Float[np.ndarray, "T n"]:
        """Their error variance, (T, n): the posterior's, plus what is unknown of noise and A."""
        return self._per_sample("var")

    @property
    def labels(self) -> Int[np.ndarray, "T n"] | None:
        """Each source's most probable Gaussian, (T, n). None for non-negative sources."""
        return None if has_bounds(self.model) else self._per_sample("labels")

    @property
    def noise_range(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The least and the greatest noise that the data allow, each shaped like `noise_var`.

        It reaches about two standard errors to each side. A least of 0 means that the data do not
        fix the noise. It is None for a result that was not fitted with one.
        """
        if self._uncertainty is None:
            return None
        return (
            self._uncertainty.low * self.model.noise_var,
            self._uncertainty.high * self.model.noise_var,
        )

    @property
    def crosstalk(self) -> Float[np.ndarray, "n n"] | None:
        """The error bars of A, (n, n): the standard errors of E, where the A found is A (I + E).

        So entry (i, j) is about how much of source j is left in source i. It is None for a result
        that was not fitted with them.
        """
        return None if self._uncertainty is None else np.sqrt(self._uncertainty.crosstalk)

    def interval(
        self, mass: float = 0.9
    ) -> tuple[Inexact[np.ndarray, "T n"], Inexact[np.ndarray, "T n"]]:
        """Lower and upper ends, (T, n) each, that hold each source with probability `mass`.

        They are quantiles of its posterior mixture, widened as `source_var` is. A loaded result has
        no recording, and gives those of a Gaussian of that variance. Complex ends bound the real
        and the imaginary part, each with that probability.
        """
        if isinstance(mass, bool) or not isinstance(mass, Real) or not 0 < float(mass) < 1:
            raise ValueError(f"interval takes a probability between 0 and 1, not {mass!r}")
        if self._x is None:
            gaussian = infer.gaussian_interval(self.sources, self.source_var, mass)
            return within_bounds(self.model, gaussian)
        ends = np.empty((*self._shape, 2), self._dtype)
        self._fill(ends, "interval", mass)
        return ends[..., 0], ends[..., 1]

    def stability(self, n_runs: int = 10) -> Float[np.ndarray, " n"]:
        """How well each source recurs, (n,), in `n_runs` blind refits on resampled stretches.

        The refits go in pairs, each on half of the stretches. If a source is at an angle a from its
        match in the other half, it scores cos a - sin a, or 0. So 1 is exact, 0.9 is 5 degrees, and
        sources that any rotation would fit get about 0.5.
        """
        if self._x is None or self._refit is None:
            raise ValueError("stability needs the recording and the arguments: call separate again")
        return find_stability(self, self._x, self._refit, check_count("n_runs", n_runs))

    def sample_models(
        self,
        n_draws: int = 500,
        n_chains: int = 4,
        seed: int = 0,
        *,
        n_warmup: int = N_WARMUP,
        prior: Prior | None = None,
        progress: bool | None = None,
    ) -> ModelDraws:
        """Draws of A, the noise, the offset and the mixtures from their joint posterior.

        They are aligned with `model`, and are NumPy arrays in the data's units. What `separate` was
        given stays fixed, and its prior holds. A `prior` here, such as a `ModelPrior`, adds terms
        or replaces them. It needs blackjax, and warns if the chains did not mix.
        """
        return draw_models(self, n_draws, n_chains, seed, n_warmup, prior, progress)

    @property
    def runs(self) -> tuple[Run, ...]:
        """Every fit that the search made, in order. Each has a `description`, its `n_samples`, and
        for each iteration the `objective` a sample and the `step_size`."""
        return self._runs

    @property
    def n_iter(self) -> int:
        """The number of iterations in `history`."""
        return 0 if self.history is None else len(self.history.objective)

    @property
    def variance_share(self) -> Float[np.ndarray, " n"]:
        """Each source's share (n,) of the recording's variance, or of its mean square if the
        sources are non-negative. The rest is noise."""
        if self._bounds is not None:
            return self._bounds.shares
        powers = source_power(self.model)
        noise, live = self.model.noise_var, self.model.mixing.any(1)
        noise = np.broadcast_to(np.diag(noise).real if noise.ndim == 2 else noise, live.shape)
        return powers / (powers.sum() + noise[live].sum())

    def reconstruct(self, exclude: int | Iterable[int] = ()) -> Inexact[np.ndarray, "T m"]:
        """The recording (T, m) without its noise and the excluded sources: A s + offset.

        Samples that held a fill value hold it again, so digital silence stays silent.
        """
        mixing = self.model.mixing.copy()
        n_sources = mixing.shape[1]
        for index in exclude if isinstance(exclude, Iterable) else [exclude]:
            if isinstance(index, bool) or not -n_sources <= operator.index(index) < n_sources:
                raise ValueError(f"exclude takes sources 0 to {n_sources - 1}, not {index!r}")
            mixing[:, index] = 0
        sources = self.sources.reshape(-1, n_sources)
        out = np.empty((len(sources), len(mixing)), sources.dtype)
        fills = None if self._faults is None or self._x is None else self._faults.fills
        for part in screening.chunks(out):
            out[part] = sources[part] @ mixing.T + self.model.offset
            if fills is not None:
                rows = self._x.reshape(out.shape)[part]
                np.copyto(out[part], rows, where=filled_rows(rows, fills)[:, None])
        return out.reshape(*self.sources.shape[:-1], -1)

    def apply(self, x: Any, *, out: PathLike | None = None) -> "Separation":
        """The same model on another recording x (T, m) of the same channels, without refitting.

        `out` names a new .npy file to write the sources to, and to map them from.
        """
        kind = "image" if has_bounds(self.model) and np.ndim(x) == 3 else None
        x, _, extent = screening.as_ordered(x, self._structure.kind if self._structure else kind)
        check_width(x.shape, len(self.model.mixing))
        check_new_file(out)
        screening.channel_ranges(x)
        if n_parts(x) != n_parts(self.model.mixing):
            kinds = ["real", "complex"][:: 1 if n_parts(x) == 1 else -1]
            raise TypeError("x is {}, but the model is {}".format(*kinds))
        return attach(replace(self, _pilots=None), x, extent, out)

    def _per_sample(self, name: str) -> np.ndarray:
        if name not in self._arrays:
            if self._x is None:
                raise ValueError("this result holds a model alone: call .apply(x) for sources")
            kinds: Any = {"mean": self._dtype, "var": real_dtype(self._dtype), "labels": np.int32}
            self._fill(values := np.empty(self._shape, kinds[name]), name)
            self._arrays[name] = values
        return self._arrays[name]

    def _fill(self, out: np.ndarray, name: str, mass: float = 0.0) -> None:
        device = infer.find_device(self._device)
        if has_bounds(self.model):
            rows = self._x.reshape(-1, self._x.shape[-1])
            flat = out.reshape(len(rows), *out.shape[self._x.ndim - 1 :])
            return fill_bounded(
                flat, name, rows, mass, self.model, self._bounds, self._faults, device
            )
        reader = infer.Reader(self.model, self._requested, self._uncertainty, self._faults, device)
        if self._structure is not None and self._structure.neighbours is not None:
            return reader.fill_in_order(out, name, self._x, mass, self._structure)
        rows = self._x.reshape(-1, self._x.shape[-1])
        reader.fill(out.reshape(len(rows), *out.shape[self._x.ndim - 1 :]), name, rows, mass)
        if (pilots := self._pilots) is not None:
            known, labels = ~np.isnan(pilots), labels_of(pilots, self.model.mixture)
            values = {"mean": pilots[known], "var": 0, "interval": pilots[known][:, None]}
            out[: len(pilots)][known] = (values | {"labels": labels[known]})[name]

    @property
    def _shape(self) -> tuple[int, ...]:
        return *self._x.shape[:-1], self.model.mixing.shape[1]

    @property
    def _dtype(self) -> np.dtype:
        given = self._x.dtype
        short = given.kind in "fc" and given.itemsize <= 4 * n_parts(given)
        return np.result_type(given.newbyteorder("="), np.float32) if short else widest(given)

    def __repr__(self) -> str:
        n_sensors, n_sources = self.model.mixing.shape
        state = "converged" if self.converged else "not converged"
        if self._structure is not None:
            state += f"; {describe_structure(self._structure)}"
        if noise := describe_noise(self):
            state += f"; {noise}"
        return (
            f"<Separation of {n_sensors} channels into {n_sources} sources, which hold "
            f"{self.variance_share.sum():.1%} of the variance; {state}>"
        )


def describe_structure(structure: Structure) -> str:
    if (found := structure.neighbours) is None:
        return "the order of the samples did not help"
    size = f"{found.length}" + f" x {found.length}" * (structure.kind == "image")
    varies = structure.variation
    remarks = {
        f"frames of {size}": True,
        "coloured noise": np.ptp(found.colour),
        "noise of changing level": varies and np.ptp(varies.drift),
        "noise that grows with the signal": varies and varies.gains.any(),
        "A is the plain fit's, and the order only denoises": structure.kept_plain,
    }
    return ", ".join(text for text, holds in remarks.items() if holds)


def describe_noise(result: Separation) -> str:
    """A remark if the noise might be under half of its greatest value, else nothing."""
    if result.noise_range is None:
        return ""
    model, live = result.model, result.model.mixing.any(1)
    low, high, fitted = (
        np.broadcast_to(np.diag(one).real if one.ndim == 2 else one, live.shape)[live].sum()
        for one in (*result.noise_range, model.noise_var)
    )
    total = source_power(model).sum() + fitted
    if low > high / 2 or high < 1e-6 * total:
        return ""
    ends = " to ".join(f"{100 * float(f'{end / total:.2g}'):g}%" for end in (low, high))
    return f"the data do not fix the noise, which may be {ends} of it"


def check_new_file(out: PathLike | None) -> None:
    if out is not None and Path(out).exists():
        raise FileExistsError(f"{out} exists already: remove it, or name another file")
    if out is not None and not Path(out).parent.is_dir():
        raise FileNotFoundError(f"the folder of {out} does not exist")


def attach(
    result: Separation, x: screening.Raw, extent: tuple[int, ...], out: PathLike | None
) -> Separation:
    """The result with x as its recording, whose samples are laid out in this `extent`."""
    x = x.reshape(*extent, -1)
    # A copy, since the user may change x before the sources are first used.
    result = replace(result, _x=x if isinstance(x, np.memmap) else x.copy(), _arrays={})
    if out is not None:
        with atomic_path(Path(out)) as temporary:
            sources = np.lib.format.open_memmap(temporary, "w+", result._dtype, result._shape)
            result._fill(sources, "mean")
            sources.flush()
            del sources
        result._arrays["mean"] = np.load(out, mmap_mode="r")
    return result
