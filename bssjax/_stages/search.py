"""The search for a model, as a list of moves: propose a start, fit it, keep it if it is better.

The stages only propose. So there is one place that fits, and a traced search compiles it once.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from jaxtyping import Float, Inexact

from bssjax._loop.driver import History, Status
from bssjax._model.algebra import n_parts, namespace
from bssjax._model.containers import PARAMETERS, Mixture, Model, Prior
from bssjax._model.priors import GuardedPrior
from bssjax._runtime.tracing import choose, iterate, run_if, switch
from bssjax._stages.channels import Array, Channels, Rows

# Every choice is made on at most this many samples. Only the last fits see more.
SEARCH_SAMPLES = 2**15
# The forms of the noise: held as it is, a multiple of its pattern, or free for each channel.
FIXED, ONE_LEVEL, PER_CHANNEL = range(3)
# How near to its optimum a fit goes, in standard errors: for comparing starts, and for choices.
ROUGHLY, CLOSELY = 2.0, 0.7
# The most iterations that each of those gets.
_ROUGH_ITERATIONS, _CLOSE_ITERATIONS = 40, 100
# Enough for A to be known to a few degrees: in all, and for each source.
ROUGH_SAMPLES, SAMPLES_A_SOURCE = 2**12, 200
# Each Gaussian is guarded by this many samples' worth of prior: Jeffreys' half.
_PSEUDO_COUNT = 0.5
# The parameters of a usual mixture, of four Gaussians; and those of about five sources.
_A_MIXTURE, _MANY_PARAMETERS = 12, 81
# A subsample saves too little unless the samples are this many times as many.
_WORTH_A_SUBSAMPLE = 1.5


class Pilots(NamedTuple):
    """Sources that are known in a few samples, with these samples in the units of the fit."""

    rows: Inexact[np.ndarray, "P m"]
    sources: Inexact[np.ndarray, "P n"]
    log_ratio: Float[np.ndarray, "P n q"]


class Trial(NamedTuple):
    """What a move proposes: to fit `model` to the first `count` samples, with this form of
    `noise`, to within `errors` standard errors of the optimum."""

    model: Model
    noise: Any
    count: Any
    errors: Any
    max_iter: Any
    wanted: Any = True  # or else the move has nothing to propose
    forced: Any = False  # kept without a comparison
    warm: Any = False  # it goes on from the best fit, with the curvature that that has learnt


class Fitted(NamedTuple):
    """How a trial ended. Its `noise`, `count` and `errors` are the trial's."""

    model: Model
    noise: Any
    count: Any
    errors: Any
    objective: Any
    status: Any
    n_iter: Any
    history: History
    state: Any  # the fitter's own


class Fitter(Protocol):
    """All that the stages ask of the data beyond array algebra."""

    def blank(self, search: "Search", model: Model) -> tuple[Any, Any]:
        """A `history` and a `state` to stand for those of a model that is not fitted yet."""

    def fit(self, search: "Search", trial: Trial, state: Any) -> Fitted:
        """Run `QuasiNewton`. `state` is that of the best fit so far."""

    def cavities(self, model: Model, rows: Rows) -> tuple[Rows, Float[Array, " n"]]:
        """r (S, n) and tau, such that r = s + N(0, tau) once the other sources are allowed for."""


@dataclass(frozen=True)
class Search:
    """The samples, and what the user says of the model, in standardised units."""

    fitter: Fitter
    uniform: Callable[[tuple[int, ...]], Array]  # random numbers of a shape, from 0 to 1
    rows: Rows  # at most `SEARCH_SAMPLES`, in random order
    stretch: Rows  # some samples in their own order
    total: int  # the samples that the fitter has
    channels: Channels
    n_sources: int
    noise: str = "auto"
    noise_var: Any = None
    mixture: Mixture | None = None
    prior: Prior = Prior()  # noqa: RUF009 (it is frozen)
    pilots: Pilots | None = None
    max_iter: int = 500
    redundancy: Any = 1.0  # how many of `rows` tell as much as one independent sample

    @property
    def xp(self) -> Any:
        return namespace(self.rows)

    @property
    def n_channels(self) -> int:
        return self.rows.shape[1]

    @property
    def learn(self) -> tuple[str, ...]:
        """A fixed diagonal noise is held by the prior instead, so one program serves each form."""
        fixed = ["weights", "means", "variances"] * (self.mixture is not None)
        fixed += ["noise"] * (np.ndim(self.noise_var) == 2)
        return tuple(name for name in PARAMETERS if name not in fixed)

    def among_rows(self, redundancy: Any) -> Any:
        """The redundancy of `rows`, from that of the whole recording in its order."""
        return 1 + (redundancy - 1) * (len(self.rows) / self.total)

    def guarded_prior(self, model: Model, noise: Any) -> GuardedPrior:
        floor = self.channels.noise_floor
        if model.noise_var.ndim == 1:
            floor = choose(noise == FIXED, model.noise_var, floor)
        return GuardedPrior(
            **vars(self.prior),
            pseudo_count=_PSEUDO_COUNT * (self.mixture is None),
            noise_floor=floor,
            equal_noise=noise != PER_CHANNEL,
        )

    def tolerance(self, trial: Trial) -> Any:
        """`QuasiNewton`'s `tol`, which bounds the distance in all P parameters together. Their
        chi-square scatters by about sqrt(P), so many of them may be P^(1/4) times as far off."""
        n_parameters = self.n_channels * (self.n_sources + 2) + _A_MIXTURE * self.n_sources
        distance = trial.errors * max(n_parameters / _MANY_PARAMETERS, 1) ** 0.25
        return distance / (trial.count * float(n_parts(self.rows))) ** 0.5

    def roughly(self, model: Model, noise: Any, **options: Any) -> Trial:
        count = max(ROUGH_SAMPLES, SAMPLES_A_SOURCE * self.n_sources)
        count = len(self.rows) if len(self.rows) < _WORTH_A_SUBSAMPLE * count else count
        errors = ROUGHLY * self.redundancy**0.5
        return Trial(model, noise, count, errors, min(_ROUGH_ITERATIONS, self.max_iter), **options)

    def closely(self, model: Model, noise: Any, **options: Any) -> Trial:
        errors, most = CLOSELY * self.redundancy**0.5, min(_CLOSE_ITERATIONS, self.max_iter)
        return Trial(model, noise, len(self.rows), errors, most, **options)

    def nothing(self, best: Fitted) -> Trial:
        return self.closely(best.model, best.noise, wanted=False)

    def is_rough(self, best: Fitted) -> Any:
        return best.errors > (ROUGHLY + CLOSELY) / 2 * self.redundancy**0.5

    @property
    def gaussian_cost(self) -> Any:
        """Hannan and Quinn's penalty for a Gaussian. BIC's leaves the edges of a density too blunt,
        and they are what fixes A."""
        count = self.xp.maximum(len(self.rows) / self.redundancy, math.e**math.e)
        return (2 + n_parts(self.rows)) * self.redundancy * self.xp.log(self.xp.log(count))

    @property
    def parameter_cost(self) -> Any:
        """BIC's penalty for any other parameter."""
        count = self.xp.maximum(len(self.rows) / self.redundancy, 2)
        return self.redundancy * self.xp.log(count) / 2

    def score(self, fitted: Fitted) -> Any:
        """The objective, less the cost of its Gaussians and of its noise's variances."""
        n_variances = (self.n_channels - 1) * (fitted.noise == PER_CHANNEL)
        cost = self.gaussian_cost * sizes(fitted.model.mixture).sum()
        return fitted.objective - cost - self.parameter_cost * n_variances


Move: TypeAlias = Callable[[Search, Fitted], Trial]
# Moves that are made in turn for as long as each one is kept.
Chain: TypeAlias = Sequence[Move]


def sizes(mixture: Mixture) -> Any:
    return (mixture.weights > 0).sum(-1)


def unfitted(search: Search, model: Model, noise: Any) -> Fitted:
    """A best fit for the first move, which is always kept."""
    zero = search.xp.zeros((), search.rows.real.dtype)
    ended = zero - np.inf, int(Status.NON_FINITE), 0, *search.fitter.blank(search, model)
    return Fitted(model, noise, 0, zero, *ended)


def play(search: Search, best: Fitted, chains: Sequence[Chain]) -> Fitted:
    """The best fit after all the moves."""
    xp, steps = search.xp, [(move, at == 0) for chain in chains for at, move in enumerate(chain)]
    moves = list(dict.fromkeys(move for move, _ in steps))
    which = xp.asarray([moves.index(move) for move, _ in steps])
    opens_chain = xp.asarray([first for _, first in steps])

    def attempt(best: Fitted, trial: Trial) -> tuple[Fitted, Any]:
        fitted = search.fitter.fit(search, trial, best.state)
        kept = trial.forced | (best.count == 0) | (search.score(fitted) > search.score(best))
        return choose(kept, fitted, best), kept

    def step(carry: tuple[Fitted, Any, Any]) -> tuple[Fitted, Any, Any]:
        best, kept, index = carry
        nothing = search.nothing(best)
        proposals = [functools.partial(move, search, best) for move in moves]
        due = kept | opens_chain[index]
        trial = run_if(due, lambda: switch(which[index], proposals, nothing), nothing)
        return *run_if(trial.wanted, lambda: attempt(best, trial), (best, False)), index + 1

    return iterate(xp, lambda carry: carry[2] < len(steps), step, (best, False, 0))[0]
