"""The fit of the coefficients: rounds of new features and a run, until A is at rest."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Float

from bssjax._loop.driver import Status
from bssjax._model.algebra import namespace
from bssjax._runtime.tracing import choose, fold, row_of, run_if, typed_as
from bssjax._structure import lapped, levels, run
from bssjax._structure.backend import Traced
from bssjax._structure.causal import find_features
from bssjax._structure.errors import find_crosstalk
from bssjax._structure.lapped import Coefficients
from bssjax._structure.levels import Places
from bssjax._structure.likelihood import Parameters, Setting
from bssjax._structure.usable import fitted_weights

# A round is rough while A still moves. Then comes a close one, and another with the first A if the
# new one is not trusted.
ROUGH, CLOSE, HELD, DONE = range(4)
# The damping of each rough round, and last of the close ones. Far from the optimum the curvature
# says little of how far a log may move.
_DAMPINGS = (1e-2, 1e-3, 3e-4, 3e-4, 3e-4, 3e-4, 3e-4, 1e-4)
# A rough round fits this many coefficients for this many iterations, with the curvature of fewer.
_ROUGH_ROWS, _ROUGH_ITERATIONS, _CURVATURE_ROWS = 2**14, 10, 2**13
# In standard errors: a close round's distance from the optimum in its typical parameter, and a
# move of A's typical entry that counts as rest.
_CLOSELY, _AT_REST = 0.1, 1.5


class Data(NamedTuple):
    x: Coefficients
    usable: Coefficients  # 1 or 0, with a first axis of one
    places: Places


class Limits(NamedTuple):
    """With `errors`, every round goes that near to its optimum, so that each has a derivative; and
    all the rounds run, so that the features forget the start, part of which has none."""

    max_iter: int
    errors: float | None = None


class Rounds(NamedTuple):
    """What the last round left."""

    parameters: Parameters
    powers: Coefficients  # E[s^2]
    ended: run.Ended
    curvature: run.Curvature
    crosstalk: Float[Any, "n n"]
    phase: Any
    held: Any
    tied: Any  # whether the noise is alike in all bands; and in all channels


def fit_rounds(
    start: Parameters,
    plain: Float[Any, "r n"],
    setting: Setting,
    data: Data,
    is_trusted: Callable[[Parameters, Float[Any, "n n"]], Any],
    may_tie_channels: bool,
    limits: Limits,
    backend: Traced,
) -> Rounds:
    xp, shape, n_rows = namespace(data), data.x.shape[1:], data.usable.size
    order = np.random.default_rng(0).permutation(n_rows)
    x, places = jax.tree.map(lambda one: lapped.as_rows(one, shape), (data.x, data.places))
    shuffled, *others = backend.hold(row_of((x, places, _stretches(shape)), order))

    size = sum(leaf.size for leaf in jax.tree.leaves(start))
    crowded = len(plain) < plain.shape[1]

    def features_of(powers: Coefficients) -> Float[Any, "S n F"]:
        return lapped.as_rows(find_features(powers, data.usable), shape)

    def powers_under(parameters: Parameters, features: Float[Any, "S n F"]) -> Coefficients:
        found = backend.map(run.find_powers, run.WIDTH, (parameters, setting), x, features, places)
        return lapped.as_blocks(found, shape)

    def one_round(old: Rounds, index: Any) -> Rounds:
        rough, held, features = old.phase == ROUGH, old.phase == HELD, features_of(old.powers)
        weights = fitted_weights(old.powers, data.usable, setting).ravel()
        weights, held_features = backend.hold((weights[order], features[order]))
        rows = run.Rows(backend.samples(shuffled, weights), held_features, *others)
        before = old.parameters._replace(mixing=choose(held, plain, old.parameters.mixing))
        # Until the features have settled, a weak source's hold mostly its strong neighbour's leak.
        waits = held | (rough & crowded)
        free = setting.free._replace(mixing=setting.free.mixing * (1 - waits))
        here = setting._replace(free=free, cost=levels.step_costs(before.levels, old.tied))
        count, seen = (
            choose(rough, min(n_rows, most), n_rows) for most in (_ROUGH_ROWS, _CURVATURE_ROWS)
        )
        bounds = count, *_bounds(xp, rough, index, limits, size)

        frozen: tuple[Parameters, Setting, run.Rows] = backend.frozen((before, here, rows))
        if limits.errors is not None:
            frozen = _approach(*frozen, count, seen), *frozen[1:]
        backend.expect(run.run, *frozen, backend.expect(run.find_curvature, *frozen, seen), bounds)
        curvature = backend.call(run.find_curvature, *frozen, seen)
        ended = backend.call(run.run, *frozen, curvature, bounds)
        ended = ended._replace(parameters=_keep_fixed(ended.parameters, before, here))
        after = backend.with_derivative(ended, here, rows, count)

        var = (ended.root[:, : before.mixing.size] ** 2).sum(0) / ended.count
        moved = ((after.mixing - before.mixing).ravel() ** 2 / xp.where(var > 0, var, 1)).mean()
        at_rest = (index > 0) & (moved < _AT_REST**2) & (limits.errors is None)
        settled = at_rest | (index >= len(_DAMPINGS) - 2)
        crosstalk = find_crosstalk(ended, curvature, math.prod(shape[1::2]))
        trusted = is_trusted(after, crosstalk) & (ended.status != Status.NON_FINITE.value)
        phase = choose(rough, choose(settled, CLOSE, ROUGH), choose(held | trusted, DONE, HELD))
        powers = powers_under(after, features)
        bands, channels = (curvature.information[at, at] for at in run.places_of_levels(after))
        flat, tied = levels.tie_if_weak(after.levels, bands, channels, may_tie_channels)
        tied = choose(rough & (index > 0), tied, old.tied)
        after = choose(rough & (index > 0), after._replace(levels=flat), after)
        return Rounds(after, powers, ended, curvature, crosstalk, phase, held, tied)

    def unless_done(old: Rounds, index: Any) -> tuple[Rounds, None]:
        return run_if(old.phase != DONE, lambda: one_round(old, index), old), None

    unmixed = lapped.mix(xp.linalg.pinv(start.mixing) @ setting.projection, data.x)
    powers, blank = powers_under(start, features_of(unmixed**2)), cast(Any, None)
    now = Rounds(
        start, powers, blank, blank, blank, xp.int32(ROUGH), xp.asarray(False), xp.zeros(2, bool)
    )
    if xp is not np:
        blank = jax.tree.map(xp.zeros_like, jax.eval_shape(one_round, now, xp.int32(0)))
        now = typed_as(Rounds._make([*now[:2], *blank[2:5], *now[5:]]), blank)
    return fold(xp, unless_done, now, xp.arange(len(_DAMPINGS) + 1, dtype=xp.int32))[0]


def _approach(start: Parameters, setting: Setting, rows: run.Rows, count: Any, seen: Any) -> Any:
    """Short, damped runs, each with a new curvature. One long run from afar is chaotic: the least
    change in the data would send it to another optimum."""

    def once(old: Parameters, damping: Any) -> tuple[Parameters, None]:
        curvature = run.find_curvature(old, setting, rows, seen)
        limits = count, damping, _CLOSELY, _ROUGH_ITERATIONS
        return run.run(old, setting, rows, curvature, limits).parameters, None

    return jax.lax.scan(once, start, np.array(_DAMPINGS))[0]


def _keep_fixed(learnt: Parameters, given: Parameters, setting: Setting) -> Parameters:
    """The same values, but what was not learnt keeps the derivative that it came with."""
    where = namespace(learnt).where
    return jax.tree.map(lambda free, *both: where(free > 0, *both), setting.free, learnt, given)


def _bounds(xp: Any, rough: Any, index: Any, limits: Limits, size: int) -> tuple:
    most = min(limits.max_iter, run.MOST_ITERATIONS)
    if limits.errors is not None:
        return _DAMPINGS[-1], limits.errors, most
    damping = xp.asarray(_DAMPINGS)[choose(rough, index, -1)]
    return damping, _CLOSELY * size**0.5, choose(rough, min(_ROUGH_ITERATIONS, most), most)


def _stretches(shape: tuple[int, ...]) -> np.ndarray:
    """Each coefficient's stretch: its frame's place in the order of reading."""
    frames = np.arange(count := np.prod(shape[::2])) * run.N_STRETCHES // count
    frames = frames.reshape(1, *(size for axis in shape[::2] for size in (axis, 1)))
    return lapped.as_rows(frames, shape)[:, 0].astype(np.int32)
