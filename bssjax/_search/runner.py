"""The stages' fitter on the host, with progress and checkpoints.

An iteration is three programs: the engine's tables, its sums over the samples, and the loop's
step. Only the second sees data, so the recording need not fit on a device, or be there at all.
"""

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
from bssjax._loop.driver import History, Progress, Status
from bssjax._model.algebra import cast
from bssjax._model.containers import Model
from bssjax._recording.prepared import round_up
from bssjax._runtime import programs
from bssjax._search.passes import Passes
from bssjax._search.pilots import with_pilots
from bssjax._search.reduced import Reduced, load_cavities, tabulate, with_room
from bssjax._stages import iteration
from bssjax._stages.histograms import standard_normal
from bssjax._stages.iteration import FEW_LABELS, FEW_SOURCES
from bssjax._stages.mixtures import FEW_GAUSSIANS, most_gaussians
from bssjax._stages.plan import GROWTH
from bssjax._stages.search import FIXED, ONE_LEVEL, SEARCH_SAMPLES, Fitted, Search, Trial

# The journal is written after this many iterations, or sooner if they read this many numbers.
_STRIDE, _STRIDE_NUMBERS = 16, 2**25
# With fewer samples than this, a mixture of more than `FEW_GAUSSIANS` is seldom chosen.
_MANY_SAMPLES = 2**13

_first_progress = programs.on_one_model(iteration.first_progress)
_take_step = programs.on_one_model(iteration.take_step)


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


class Ended(NamedTuple):
    """The `state` of a `Fitted`."""

    memory: Any
    expectation: str


class _Programs(NamedTuple):
    problem: Problem
    expectation: str
    tabulate: programs.Program
    one_pass: Callable[[Any], Any]
    begin: programs.Program
    step: programs.Program


@dataclass
class Runner:
    passes: Passes
    expectation: str
    journal: Journal
    report: Callable[[int, float], None]
    runs: list[Run] = field(default_factory=list)

    def blank(self, search: Search, model: Model) -> tuple[None, None]:
        return None, None

    def fit(self, search: Search, trial: Trial, state: Ended) -> Fitted:
        model, count, budget = self._cast(trial.model), trial.count, trial.max_iter
        run, tol = (
            self._load(search, model, trial.noise, count),
            self._cast(search.tolerance(trial)),
        )
        progress = run.begin(model, run.problem)
        progress = iteration.with_memory(progress, state.memory) if trial.warm else progress
        stride = int(np.clip(_STRIDE_NUMBERS // (count * len(model.mixing)), 1, _STRIDE))
        progress, history = self.journal.resume(progress)
        status, done = int(progress.status), int(progress.n_iter)
        while status == Status.MAX_ITER and done < budget:
            rows: list[History] = []
            while status == Status.MAX_ITER and len(rows) < min(stride, budget - done):
                tables = run.tabulate(progress.state.proposal)
                summed = Summed(tables, run.one_pass(tables))
                progress, row = run.step(progress, run.problem, summed, tol)
                status = int(progress.status)
                rows.append(row)
            done += len(rows)
            parts = [history, *rows] if history else rows
            history = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
            self.journal.record(progress, history)
            self.report(len(rows), float(progress.objective) / count)
        assert history is not None
        objective = history.objective.astype(float) / count - self.passes.data.units.log_volume
        self.runs.append(Run(_describe(trial), count, objective, np.asarray(history.step_size)))
        model, ended = jax.device_get(progress.model), Ended(progress.state.memory, run.expectation)
        found = float(progress.objective), status, done, history, ended
        return Fitted(model, trial.noise, count, trial.errors, *found)

    def cavities(self, model: Model, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By the program that later finds the sources."""
        model = model.replace(mixture=with_room(model.mixture))
        reduced = Reduced(model, np.ones(len(model.mixing), bool))
        core = self._cast(reduced.model)
        r, *_, tau = load_cavities(self.passes.devices[0], core)(core, reduced.project(rows))
        return r, tau

    def compile_ahead(self, search: Search) -> None:
        """A first call is mostly compilation, and programs compile side by side."""
        n_sources, ones = search.n_sources, np.ones(search.n_channels, search.rows.dtype)
        if search.mixture is not None or n_sources > len(ones):
            return
        normal = standard_normal(n_sources, most_gaussians(n_sources, len(ones)), ones.dtype)
        noise_var = ones.real if search.noise_var is None else self._cast(search.noise_var)
        like, some = (
            Model(np.outer(ones, ones[:n_sources]), normal, noise_var, ones),
            ones[:n_sources],
        )
        if self.expectation != "exact":  # whose programs depend on mixtures not yet known
            self._load(search, like, ONE_LEVEL, len(search.rows))
        load_cavities(self.passes.devices[0], Model(np.outer(some, some), normal, some.real, some))
        large = n_sources > FEW_SOURCES and len(search.rows) > _MANY_SAMPLES
        if self.expectation != "exact" and large:
            full = like.replace(mixture=normal.replace(weights=normal.variances))
            self._load(search, full, ONE_LEVEL, len(search.rows))

    def _cast(self, tree: Any) -> Any:
        return cast(tree, self.passes.data.dtype)

    def _choose_engine(self, search: Search, model: Model, noise: int, count: int) -> Engine:
        (n_channels, n_sources), expectation = model.mixing.shape, self.expectation
        n_labels, last = count_labels(model.mixture), count == search.total
        if last and count > GROWTH * SEARCH_SAMPLES and noise != FIXED and expectation == "auto":
            # Propagation's own error is no longer small beside that of so many samples.
            expectation = "exact" if n_labels <= 2 * FEW_LABELS else expectation
        if search.mixture is None:
            # The mixtures' sizes change during the search, and each new K is a new program.
            few = n_sources <= FEW_SOURCES and n_labels <= FEW_LABELS
            if not few and expectation == "auto" and n_sources <= n_channels:
                return Propagation(adaptive=True)
            # But the many starts for more sources than channels are worth one of their own.
            if n_sources <= n_channels or n_labels > 2**n_sources:
                room = model.mixture.weights.shape[1] ** n_sources
                n_labels = min(round_up(n_labels, FEW_LABELS), room)
        engine = choose_engine(expectation, n_labels, model.mixing.shape)
        return engine if isinstance(engine, Exact) else Propagation(adaptive=True)

    def _load(self, search: Search, model: Model, noise: int, count: int) -> _Programs:
        engine, device = self._choose_engine(search, model, noise, count), self.passes.devices[0]
        prior = self._cast(search.guarded_prior(model, noise))
        problem = iteration.pose(prior.replace(equal_noise=prior.equal_noise > 0), engine)
        algorithm = QuasiNewton(search.learn, engine.name)
        tables = programs.load(device, tabulate, model, engine=engine)
        weights = model.mixture.weights
        few = search.pilots is None and not weights[:, FEW_GAUSSIANS:].any()
        if few and isinstance(engine, Propagation):
            engine, weights = replace(engine, n_used=FEW_GAUSSIANS), weights[:, :FEW_GAUSSIANS]
        width = max(problem._n_labels, weights.size, len(model.mixing))
        one_pass, sums = self.passes.plan(engine, tables.shapes, width, count)
        if search.pilots is not None:
            one_pass = with_pilots(one_pass, search.pilots, engine, tables.shapes, device)
        begin = programs.load(device, _first_progress, model, problem, algorithm=algorithm)
        arrays = begin.shapes, problem, Summed(tables.shapes, sums), self._cast(0)
        step = programs.load(device, _take_step, *arrays, algorithm=algorithm)
        return _Programs(problem, engine.name, tables, one_pass, begin, step)


def _describe(trial: Trial) -> str:
    form, present = (
        ("fixed", "one level of", "per-channel")[trial.noise],
        trial.model.mixture.weights > 0,
    )
    return f"{len(present)} sources, {present.sum()} Gaussians, {form} noise"
