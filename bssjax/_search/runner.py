"""Runs of the quasi-Newton loop, with progress and checkpoints.

An iteration is three programs: the engine's tables, its sums over the samples, and the loop's
step. Only the second sees data, so the recording need not fit on a device, or be there at all.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from bssjax._algorithms.base import Problem, Summed
from bssjax._algorithms.quasi_newton import QuasiNewton
from bssjax._inference.engines import Engine, choose_engine, count_labels
from bssjax._inference.ep import Propagation
from bssjax._inference.exact import Exact
from bssjax._loop.driver import History, Progress, Status, advance, begin
from bssjax._model.algebra import cast, n_parts
from bssjax._model.containers import PARAMETERS, Model, Prior
from bssjax._model.priors import GuardedPrior
from bssjax._recording.prepared import Prepared, round_up
from bssjax._runtime import programs
from bssjax._search.passes import Passes
from bssjax._search.pilots import Pilots, with_pilots

# The journal is written after this many iterations, or sooner if they read this many numbers.
_STRETCH, _STRETCH_NUMBERS = 16, 2**25
# Up to here one program serves every choice of mixture sizes, and beats propagation.
_FEW_LABELS = 64
# Most mixtures have no more Gaussians than this, and a pass over them has a program of its own.
FEW_GAUSSIANS = 4


@dataclass(frozen=True)
class Climb:
    """Where a run ended, on `count` samples and in the units of the fit."""

    progress: Progress
    history: History
    count: int
    errors: float  # how near to the optimum it was to go, in standard errors
    noise: str  # "fixed", "tied" to its pattern, or "free" for each channel
    expectation: str

    @property
    def model(self) -> Model:
        return self.progress.model

    @property
    def objective(self) -> float:
        return float(self.progress.objective)


class Run(NamedTuple):
    """One of the search's fits: what it tried, on how many samples, and how it went."""

    description: str
    n_samples: int
    objective: np.ndarray  # a sample, after each iteration
    step_size: np.ndarray


class Journal(Protocol):
    """Where runs are kept, so that an interrupted search can go on."""

    def resume(self, fresh: Progress) -> tuple[Progress, History | None]: ...

    def record(self, progress: Progress, history: History) -> None: ...


class _Programs(NamedTuple):
    tabulate: programs.Program
    one_pass: Callable[[Any], Any]
    begin: programs.Program
    iterate: programs.Program


def tabulate(model: Model, engine: Engine) -> Any:
    return engine.tabulate(model)


@programs.on_one_model
def _begin(model: Model, problem: Problem, algorithm: QuasiNewton) -> Progress:
    return begin(np.zeros(2, np.uint32), model, problem, None, algorithm)  # type: ignore[arg-type]


@programs.on_one_model
def _iterate(progress: Progress, problem: Problem, tol: Any, algorithm: QuasiNewton) -> Any:
    progress, history = advance(progress, problem, None, tol, None, algorithm, 1)
    return progress, (progress.status, history)


@dataclass
class Runner:
    passes: Passes
    expectation: str
    max_iter: int
    journal: Journal
    report: Callable[[int, float], None]
    learn: tuple[str, ...] = PARAMETERS
    prior: Prior = Prior()  # noqa: RUF009 (it is frozen)
    pilots: Pilots | None = None
    runs: list[Run] = field(default_factory=list)

    @property
    def data(self) -> Prepared:
        return self.passes.data

    @property
    def device(self) -> Any:
        return self.passes.devices[0]

    def climb(
        self,
        start: Model | Climb,
        count: int | None,
        errors: float,
        noise: str,
        max_iter: int | None = None,
    ) -> Climb:
        """Fit the first `count` samples (None: all), to within `errors` standard errors.

        Starting from a `Climb` keeps the curvature that it has learnt.
        """
        model = self._cast(start.model if isinstance(start, Climb) else start)
        engine, problem = self._pose(model, noise)
        run = self._load(model, engine, problem, count)
        count = count or self.data.total
        progress = run.begin(model, problem)
        if isinstance(start, Climb):
            state = progress.state._replace(memory=start.progress.state.memory)
            progress = progress._replace(state=state)

        # The distance is over all parameters together, so more of them may have more of it.
        distance = errors * max(_count_parameters(model) ** 0.25 / 3, 1)
        tol = self._cast(distance / math.sqrt(count * n_parts(model.mixing)))
        budget = min(max_iter or self.max_iter, self.max_iter)
        stride = int(np.clip(_STRETCH_NUMBERS // (count * len(model.mixing)), 1, _STRETCH))
        progress, history = self.journal.resume(progress)
        status, done = int(progress.status), int(progress.n_iter)
        while status == Status.MAX_ITER and done < budget:
            rows: list[History] = []
            while status == Status.MAX_ITER and len(rows) < min(stride, budget - done):
                tables = run.tabulate(progress.state.proposal)
                summed = replace(problem, _samples=Summed(tables, run.one_pass(tables)))
                progress, (now, row) = run.iterate(progress, summed, tol)
                status = int(now)
                rows.append(row)
            done += len(rows)
            history = _join([history, *rows] if history else rows)
            self.journal.record(progress, history)
            self.report(len(rows), float(history.objective[-1]) / count)
        assert history is not None
        objective = np.asarray(history.objective, float) / count - self.data.units.log_volume
        steps = np.asarray(history.step_size)
        self.runs.append(Run(_describe(model, noise), count, objective, steps))
        return Climb(jax.tree.map(np.asarray, progress), history, count, errors, noise, engine.name)

    def expect(self, like: Model) -> None:
        """Compile, beside other work, for a climb on the pilot from a model of this shape."""
        if self.expectation != "exact":  # whose programs depend on mixtures not yet known
            like = self._cast(like)
            self._load(like, *self._pose(like, "tied"), self.data.pilot_count)

    def _cast(self, tree: Any) -> Any:
        return cast(tree, self.data.dtype)

    def _choose_engine(self, model: Model) -> Engine:
        n_sensors, n_sources = model.mixing.shape
        n_labels = count_labels(model.mixture)
        if "means" in self.learn:
            # The mixtures' sizes change during the search, and each new K is a new program.
            few = n_sources <= 3 and n_labels <= _FEW_LABELS
            if not few and self.expectation == "auto" and n_sources <= n_sensors:
                return Propagation(adaptive=True)
            # But the many starts for more sources than channels are worth one of their own.
            if n_sources <= n_sensors or n_labels > 2**n_sources:
                room = model.mixture.weights.shape[1] ** n_sources
                n_labels = min(round_up(n_labels, _FEW_LABELS), room)
        engine = choose_engine(self.expectation, n_labels, model.mixing.shape)
        return engine if isinstance(engine, Exact) else Propagation(adaptive=True)

    def _pose(self, model: Model, noise: str) -> tuple[Engine, Problem]:
        engine = self._choose_engine(model)
        # Noise that is at its floor stays there, so one program serves all three forms.
        held = noise == "fixed" and model.noise_var.ndim == 1
        prior: Any = GuardedPrior(
            **vars(self.prior),
            pseudo_count=0.5 * ("means" in self.learn),
            noise_floor=model.noise_var if held else self.data.units.noise_floor,
        )
        prior = self._cast(prior).replace(equal_noise=np.bool_(noise != "free"))
        n_labels = engine.n_labels if isinstance(engine, Exact) else 0
        return engine, Problem(Summed(None, None), prior, n_labels)

    def _load(self, model: Model, engine: Engine, problem: Problem, count: int | None) -> _Programs:
        algorithm, device = QuasiNewton(self.learn, engine.name), self.device
        tables = programs.load(device, tabulate, model, engine=engine)
        weights = model.mixture.weights
        few = self.pilots is None and not weights[:, FEW_GAUSSIANS:].any()
        if few and isinstance(engine, Propagation):
            engine, weights = replace(engine, n_used=FEW_GAUSSIANS), weights[:, :FEW_GAUSSIANS]
        width = max(problem._n_labels, weights.size, len(model.mixing))
        one_pass, sums = self.passes.plan(engine, tables.shapes, width, count)
        if self.pilots is not None:
            one_pass = with_pilots(one_pass, self.pilots, engine, tables.shapes, device)
        first = programs.load(device, _begin, model, problem, algorithm=algorithm)
        arrays = first.shapes, replace(problem, _samples=Summed(tables.shapes, sums)), self._cast(0)
        iterate = programs.load(device, _iterate, *arrays, algorithm=algorithm)
        return _Programs(tables, one_pass, first, iterate)


def _describe(model: Model, noise: str) -> str:
    form = {"fixed": "fixed", "tied": "one level of", "free": "per-channel"}[noise]
    present = model.mixture.weights > 0
    return f"{len(present)} sources, {present.sum()} Gaussians, {form} noise"


def _count_parameters(model: Model) -> int:
    return model.mixing.size + 2 * len(model.mixing) + 12 * model.mixing.shape[1]


def _join(histories: list[History]) -> History:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *histories)
