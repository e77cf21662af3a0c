"""Inference with a fitted model on a recording of any length, in any units, with gaps."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from bssjax._inference.engines import Engine, choose_engine, count_labels
from bssjax._inference.exact import Exact
from bssjax._inference.queries import log_likelihood
from bssjax._inference.samples import Samples
from bssjax._model.checks import working_dtype
from bssjax._model.containers import Model
from bssjax._recording import screening
from bssjax._recording.faults import Faults, no_faults
from bssjax._recording.prepared import round_up
from bssjax._runtime import programs
from bssjax._search.reduced import Reduced, noise_whitener
from bssjax._separate.summaries import (
    Question,
    by_enumeration,
    by_propagation,
    unheard_var,
    with_gaps,
)
from bssjax._stages.uncertainty import Uncertainty
from bssjax._structure.fitting import Structure
from bssjax._structure.pieces import infer_pieces

# Each set of channels present costs the exact engine a call, so it takes gaps only where so many
# channels can be missing in at most this many ways.
_MOST_PATTERNS = 32
_SHORT = 2**17


@dataclass(frozen=True)
class Reader:
    """A model, and how to put a recording to it."""

    model: Model
    expectation: str
    uncertainty: Uncertainty | None
    faults: Faults | None
    device: Any

    def fill(self, out: np.ndarray, field: str, x: screening.Raw, mass: float = 0.0) -> None:
        """Write the posterior's "mean", "var" or "labels" for x into `out` (T, n), or the ends of
        its "interval" of this `mass` into `out` (T, n, 2)."""
        short = len(x) <= _SHORT
        for part in screening.chunks(x):
            rows, added = x[part], None
            if self.uncertainty is not None and field in ("var", "interval"):
                added = self.uncertainty.added_var(
                    self._answer(Question("mean", short=short), rows)
                )
            out[part] = self._answer(Question(field, mass, added, short), rows)

    def fill_in_order(
        self, out: np.ndarray, field: str, x: np.ndarray, mass: float, structure: Structure
    ) -> None:
        """The same through a transform, for x (T, m) or (H, W, m) and `out` to match."""
        faults, labels = self.faults or no_faults(x.shape[-1]), field == "labels"
        pieces = infer_pieces(self.model, structure, faults, x, labels, self.device)
        for where, mean, var, rows in pieces:
            if field in ("var", "interval"):
                var = var + (0 if self.uncertainty is None else self.uncertainty.added_var(mean))
                if (holed := np.isnan(rows[..., self.model.mixing.any(1)]).any(-1)).any():
                    var[holed] += unheard_var(self.model, rows[holed])
            if field == "interval":
                out[where] = np.stack(gaussian_interval(mean, var, mass), -1)
            else:
                out[where] = var if field == "var" else mean

    def _answer(self, question: Question, rows: screening.Raw) -> np.ndarray:
        dtype = working_dtype(rows)
        if self.faults is None:
            return self._of_rows(question, rows, dtype)
        sides = self.faults.sides(rows) if self.faults.clipped.any() else None
        rows = self.faults.without_glitches(rows)
        if sides is not None and (railed := sides.any(1)).any():
            # A clipped value is missing, unless the other channels would put it inside its rail.
            given, sides = rows[railed], sides[railed]
            sources = self._of_rows(Question("mean"), np.where(sides, np.nan, given), dtype)
            beyond = sides * (sources @ self.model.mixing.T + self.model.offset - given) > 0
            rows = np.array(rows, float)
            rows[railed] = np.where(
                beyond | ((sides != 0) & (question.field != "mean")), np.nan, given
            )
        return self._of_rows(question, rows, dtype)

    def _of_rows(self, question: Question, rows: screening.Raw, dtype: np.dtype) -> np.ndarray:
        informative = self.model.mixing.any(1)
        missing = np.isnan(rows) & informative
        if not missing.any():
            return self._of_pattern(question, informative, rows, dtype)
        found: list[tuple[np.ndarray, np.ndarray]] = []
        counts, n_live = missing.sum(1), int(informative.sum())
        ways = [count for count in np.unique(counts).tolist() if self._by_pattern(n_live, count)]
        listed = np.flatnonzero(by_pattern := np.isin(counts, ways))
        for present, where in _patterns(missing[listed], informative) if len(listed) else ():
            at = listed[where]
            found.append((at, self._of_pattern(question.of(at), present, rows[at], dtype)))
        if len(at := np.flatnonzero(~by_pattern)):
            found.append((at, with_gaps(question.of(at), self.model, rows[at], self.device, dtype)))
        order = np.argsort(np.concatenate([at for at, _ in found]))
        return np.concatenate([values for _, values in found])[order]

    def _by_pattern(self, n_live: int, n_missing: int) -> bool:
        if not n_missing or self.expectation == "exact":
            return True
        few = math.comb(n_live, n_missing) <= _MOST_PATTERNS
        return few and isinstance(_engine(self.model, n_missing, self.expectation), Exact)

    def _of_pattern(
        self, question: Question, present: np.ndarray, rows: screening.Raw, dtype: np.dtype
    ) -> np.ndarray:
        reduced = Reduced(self.model, present)
        engine = _engine(
            self.model, int(self.model.mixing.any(1).sum() - present.sum()), self.expectation
        )
        method = by_enumeration if isinstance(engine, Exact) else by_propagation
        return method(question, reduced.model, reduced.project(rows), self.device, dtype)


def gaussian_interval(mean: np.ndarray, var: np.ndarray, mass: float) -> tuple[Any, Any]:
    reach = NormalDist().inv_cdf((1 + mass) / 2) * np.sqrt(var)
    reach = reach * 1j**0.5 if np.iscomplexobj(mean) else reach
    return mean - reach, mean + reach


def total_log_likelihood(model: Model, x: screening.Raw) -> float:
    """Of x (T, m), with missing values and channels that were set aside integrated out."""
    return sum(
        _log_likelihood(model, present, x[rows])
        for present, rows in _patterns(np.isnan(x), model.mixing.any(1))
        if present.any()
    )


def _patterns(
    missing: Bool[np.ndarray, "T m"], informative: Bool[np.ndarray, " m"]
) -> Iterator[tuple[Bool[np.ndarray, " m"], slice | np.ndarray]]:
    """Each set of channels that are present together, with the rows that have just those."""
    if not missing.any():
        yield informative, slice(None)
        return
    packed = np.ascontiguousarray(np.packbits(missing & informative, axis=1))
    _, inverse = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)
    for rows in np.split(np.argsort(inverse, kind="stable"), np.cumsum(np.bincount(inverse))[:-1]):
        yield ~missing[rows[0]] & informative, rows


def _engine(model: Model, n_missing: int, expectation: str) -> Engine:
    """By the channels that are heard, since with gaps the sources may outnumber them."""
    n_heard = int(model.mixing.any(1).sum()) - n_missing if n_missing else len(model.mixing)
    return choose_engine(expectation, count_labels(model.mixture), (n_heard, model.mixing.shape[1]))


def _log_likelihood(model: Model, present: np.ndarray, rows: np.ndarray) -> float:
    reduced, whiten = Reduced(model, present), noise_whitener(model, present)
    y = reduced.project(rows)
    white = whiten((rows[:, present] - reduced.centre).T)
    outside = ((white - reduced.basis @ (reduced.basis.T @ white)) ** 2).sum()
    # Padded with unused rows, so that few programs are compiled.
    padded: Any = np.pad(y, ((0, round_up(len(y), 1024) - len(y)), (0, 0))).astype(np.float32)
    span: Any = np.array([0, len(y)], np.int32)
    expectation = _engine(model, int(model.mixing.any(1).sum() - present.sum()), "auto").name
    total = log_likelihood(reduced.model, Samples(padded, rows=span), expectation=expectation)
    if model.noise_var.ndim == 2:
        log_det = np.linalg.slogdet(model.noise_var[present][:, present])[1]
    else:
        log_det = np.log(np.broadcast_to(model.noise_var, present.shape)[present]).sum()
    constant = log_det + (len(white) - y.shape[1]) * np.log(2 * np.pi)
    constant += 2 * np.log(reduced.spread).sum()
    return float(float(total) - (outside + len(rows) * constant) / 2)


def find_device(name: tuple[str, int] | None) -> Any:
    """The device of this platform and number if this process has it, else the default."""
    named = [device for device in jax.local_devices() if (device.platform, device.id) == name]
    return named[0] if named else programs.default_device()
