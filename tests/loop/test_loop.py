"""What `fit` promises for any algorithm. Most tests use one that compiles in a moment."""

import time
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import bssjax
from bssjax import Status, steps
from bssjax._model.examples import binary_example
from tests import reference
from tests.cases import model_after

MAX_ITER = 30
START = bssjax.Model([[1.0]], bssjax.Mixture([[1.0]], [[0.0]], [[1.0]]), 1.0)
steps_taken = []


@dataclass(frozen=True)
class Halve(steps.Algorithm):
    """Halves A's distance to x[0]. It gives NaN after x[1] steps, and stalls at step x[2]."""

    def init(self, key, model, problem):
        return jnp.zeros((), int)

    def step(self, key, model, state, problem):
        jax.debug.callback(lambda: steps_taken.append(1))
        goal, fails_after, stalls_at = problem.x[:, 0]
        mixing = jnp.where(state >= fails_after, jnp.nan, (model.mixing + goal) / 2)
        objective = -abs(mixing - goal).sum()
        stalled = state + 1 >= stalls_at
        return steps.Step(model.replace(mixing=mixing), state + 1, objective, stalled=stalled)

    def estimate(self, model, state, problem):
        return problem.x / model.mixing, jnp.full(problem.x.shape, state)


def script(goal=2, fails_after=1000, stalls_at=1000):
    return np.array([[goal], [fails_after], [stalls_at]], np.float32)


def watch(model):
    return {"twice": 2 * model.mixing[0, 0]}


def halve(x, tol=1e-3):
    return bssjax.fit(START, x, Halve(), max_iter=MAX_ITER, tol=tol, monitor=watch)


def counted(function, *args):
    steps_taken.clear()
    result = jax.device_get(function(*args))
    jax.effects_barrier()
    return result, len(steps_taken)


def test_history_has_a_row_after_each_iteration_and_then_repeats_the_last():
    fit = jax.device_get(halve(script()))
    distance = 0.5 ** np.minimum(np.arange(1, MAX_ITER + 1), fit.n_iter)
    np.testing.assert_array_equal(fit.history.mixing[:, 0, 0], 2 - distance)
    np.testing.assert_array_equal(fit.history.objective, -distance)
    np.testing.assert_array_equal(fit.history.monitor["twice"], 2 * (2 - distance))
    np.testing.assert_array_equal(fit.model.mixing, fit.history.mixing[-1])
    # The change of A, relative to the sensor's standard deviation.
    sizes = (distance / np.hypot(2 - distance, 1))[: fit.n_iter]
    np.testing.assert_allclose(fit.history.step_size[: fit.n_iter], sizes, rtol=1e-5)


@pytest.mark.parametrize(("tol", "n_iter"), [(1e-1, 3), (1e-3, 9), (1e-5, 16)])
def test_it_stops_at_the_first_step_below_tol_and_does_no_more_work(tol, n_iter):
    fit, n_steps = counted(halve, script(), tol)
    assert (fit.status, fit.n_iter, n_steps) == (Status.CONVERGED, n_iter, n_iter)
    assert fit.converged
    assert (fit.labels == n_iter).all(), "the estimate must see the last state"


def test_a_tol_of_zero_runs_every_iteration_even_at_a_fixed_point():
    fit, n_steps = counted(halve, script(goal=1), 0)
    assert (fit.status, fit.n_iter, n_steps) == (Status.MAX_ITER, MAX_ITER, MAX_ITER)
    assert not fit.converged


def test_a_stalled_algorithm_stops():
    fit, n_steps = counted(halve, script(stalls_at=4))
    assert (fit.status, fit.n_iter, n_steps) == (Status.STALLED, 4, 4)
    assert not fit.converged


def test_a_non_finite_step_is_flagged_and_the_last_good_model_kept():
    fit, n_steps = counted(jax.jit(halve), script(fails_after=2))
    assert (fit.status, fit.n_iter, n_steps) == (Status.NON_FINITE, 2, 3)
    assert not fit.converged
    assert fit.model.mixing == 1.75
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(fit))


def test_under_vmap_each_fit_stops_alone_and_the_work_stops_with_the_last():
    scripts = np.stack([script(), script(fails_after=2), script(stalls_at=4)])
    fit, n_steps = counted(jax.vmap(halve), scripts)
    assert fit.status.tolist() == [Status.CONVERGED, Status.NON_FINITE, Status.STALLED]
    assert fit.n_iter.tolist() == [9, 2, 4]
    assert fit.model.mixing.ravel().tolist() == [2 - 0.5**9, 2 - 0.5**2, 2 - 0.5**4]
    assert n_steps == 9


def against_truth(mixing, x, labels, model):
    index = bssjax.metrics.performance_index(model.mixing, mixing)
    return index, bssjax.metrics.label_error(steps.classify(model, x), labels, 2)


def paper_draw(seed, n_samples=200):
    truth = reference.parameters(binary_example().truth)
    x, _, labels = reference.draw(np.random.default_rng(seed), truth, n_samples)
    return x.astype(np.float32), labels


def fit_watched(x, labels, prior=None, **options):
    truth, start, paper_prior = binary_example(0.5)
    monitor = Partial(against_truth, truth.mixing, x, labels)
    return bssjax.fit(
        start, x, bssjax.PenalizedEM(), prior or paper_prior, monitor=monitor, **options
    )


def test_a_monitor_records_the_index_and_the_label_error():
    x, labels = paper_draw(0)
    fit = jax.device_get(fit_watched(x, labels))
    indices, errors = fit.history.monitor
    for iteration in (0, 1, 5, -1):
        p = reference.parameters(model_after(fit.history, iteration))
        index = reference.performance_index(p.mixing, binary_example().truth.mixing)
        guessed, _, _ = reference.most_probable(reference.posterior(p, x))
        assert indices[iteration] == pytest.approx(index, abs=0.01)
        assert errors[iteration] == pytest.approx(np.mean(guessed != labels), abs=1e-6)
    assert indices[0] > indices[-1] + 10


def test_new_data_prior_values_and_tolerance_do_not_recompile():
    first = fit_watched(*paper_draw(0))
    prior = bssjax.Prior(0.5, [[1, 2], [3, np.inf]], 3, 0.1)
    with jax.no_tracing(True):
        second = fit_watched(*paper_draw(1), prior, tol=1e-3)
        with pytest.raises(RuntimeError, match="no_tracing"):
            fit_watched(*paper_draw(1, n_samples=201))
    assert not np.allclose(first.model.mixing, second.model.mixing)


def test_data_that_overflow_stop_a_real_algorithm_at_its_start():
    x, labels = paper_draw(0)
    x[7] = 1e30
    fit = jax.device_get(fit_watched(x, labels))
    assert (fit.status, fit.n_iter) == (Status.NON_FINITE, 0)
    np.testing.assert_array_equal(fit.model.mixing, np.eye(2))


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    "algorithm",
    [
        bssjax.JMAP(),
        bssjax.HierarchicalJMAP(("mixing", "means", "variances")),
        bssjax.PenalizedEM(),
    ],
    ids=["JMAP", "HierarchicalJMAP", "PenalizedEM"],
)
def test_float32_data_stay_float32_when_float64_is_enabled(algorithm):
    _, start, prior = binary_example()
    x = jax.ShapeDtypeStruct((200, 2), np.float32)
    fit = jax.eval_shape(lambda x: bssjax.fit(start, x, algorithm, prior), x)
    leaves = jax.tree.leaves((fit.model, fit.sources, fit.history))
    assert {leaf.dtype for leaf in leaves} == {np.dtype(np.float32)}


def test_by_default_em_stops_early_at_the_answer_of_a_long_run():
    x, _ = paper_draw(0)
    _, start, prior = binary_example(0.5)
    early, late = (
        jax.device_get(bssjax.fit(start, x, bssjax.PenalizedEM(), prior, max_iter=3000, tol=tol))
        for tol in (None, 0)
    )
    assert early.converged
    assert early.n_iter < 40
    np.testing.assert_allclose(early.model.mixing, late.model.mixing, atol=2e-3)


def test_a_float32_fit_converges_to_the_float64_answer():
    x, _ = paper_draw(0)
    _, start, prior = binary_example(0.5)
    fit = jax.device_get(bssjax.fit(start, x, bssjax.PenalizedEM(), prior, tol=1e-6))
    p = reference.parameters(start)
    for _ in range(fit.n_iter):
        p = reference.penalized_em_iteration(p, x, reference.Prior(*vars(prior).values()))
    for found, expected in zip(reference.parameters(fit.model), p, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize(
    "call",
    [
        lambda model, x: bssjax.fit(model, x, bssjax.HierarchicalJMAP()),
        lambda model, x: bssjax.fit(model, x, bssjax.HierarchicalJMAP(("means",))),
        lambda model, x: bssjax.fit(model, x, bssjax.PenalizedEM()),
        lambda model, x: bssjax.fit(model, x, bssjax.PenalizedEM(expectation="exact")),
        lambda model, x: bssjax.posterior(model, x, expectation="exact"),
        steps.classify,
    ],
    ids=["section III", "section IV", "EM", "exact EM", "posterior", "classify"],
)
def test_too_many_label_vectors_get_a_quick_refusal_that_says_what_to_use(call):
    model = bssjax.Model(np.eye(40), bssjax.Mixture.pam(40, 4, 0.1), 0.1)
    began = time.process_time()
    with pytest.raises(ValueError, match=r'10\^24.1 label vectors.*expectation="ep"'):
        call(model, np.ones((50, 40)))
    assert time.process_time() - began < 2
