import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import bssjax
from benchmarks.suite import Row
from bssjax._inference.samples import block_size
from bssjax._model.examples import binary_example
from bssjax._runtime import programs
from bssjax._search import passes, reduced
from tests import on_devices


def run_together(argument_lists, n_devices):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(n_devices), "JAX_PLATFORMS": "cpu"}
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.on_devices", *arguments],
            cwd=Path(__file__).parents[2],
            env=environment,
            stdout=subprocess.PIPE,
            text=True,
        )
        for arguments in argument_lists
    ]
    try:
        outputs = [process.communicate(timeout=600)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert not any(process.returncode for process in processes)
    return [json.loads(re.search(r"\{.*\}", output)[0]) for output in outputs]


@pytest.mark.slow
def test_four_devices_give_the_answer_of_one():
    (found,) = run_together([[]], 4)
    assert found["devices"] == 4
    np.testing.assert_allclose(found["fit"], on_devices.fit(on_devices.TRIAL.x), rtol=1e-4)
    np.testing.assert_allclose(found["separate"][0], on_devices.separate(None)[0], atol=2e-3)
    assert found["separate"][1] == [1, 2, 3]
    x = on_devices.TRIAL.x[:1000]
    plain = [*on_devices.fit(x) * 2, *bssjax.separate(x).model.mixing.ravel()]
    np.testing.assert_allclose(found["mesh"], plain, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(found["trials"], on_devices.trials(), rtol=1e-3)


@pytest.mark.slow
def test_two_processes_with_unequal_shares_give_the_answer_of_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    for found in run_together([[address, "0"], [address, "1"]], 1):
        assert found["devices"] == 2
        np.testing.assert_allclose(found["fit"], on_devices.fit(on_devices.TRIAL.x), rtol=1e-4)


@pytest.mark.parametrize(
    "algorithm",
    [
        bssjax.JMAP(),
        bssjax.HierarchicalJMAP(),
        bssjax.HierarchicalJMAP(learn=("mixing", "means", "variances")),
        bssjax.PenalizedEM(),
        bssjax.PenalizedEM(expectation="ep"),
        bssjax.QuasiNewton(expectation="exact"),
        bssjax.QuasiNewton(expectation="ep"),
    ],
    ids=repr,
)
def test_lowers_for_cuda_with_full_precision_and_no_callback(algorithm, monkeypatch):
    def run(key, x):
        return bssjax.fit(bssjax.initialize(key, x, 2, 2), x, algorithm, prior).sources

    prior = binary_example().prior.replace(mixing_mean=0.0, mixing_var=1.0)
    arguments = jax.random.PRNGKey(0), np.zeros((10_000, 3), np.float32)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert "dot_general" in lower_for_cuda(run, *arguments)


def lower_for_cuda(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|infeed|outfeed)", text)
    return text


def test_separate_with_an_accelerators_blocks_gives_the_same_answer_and_lowers(monkeypatch):
    x = Row("mixed", 4, 4, 10, 4096).draw(0).x
    expected, build, blocks = bssjax.separate(x).sources, programs._build, []

    def lower_too(digest, device, function, like, static):
        with programs._own_settings():
            shapes = jax.tree.map(lambda one: jax.ShapeDtypeStruct(one.shape, one.dtype), like)
            # Flat, since only registered containers can be exported.
            leaves, layout = jax.tree.flatten(shapes)
            lower_for_cuda(
                lambda *flat: jax.tree.leaves(function(*layout.unflatten(flat), **static)), *leaves
            )
        if function is passes.sum_samples:
            blocks.append(like[1].block_size)
        return build(digest, device, function, like, static)

    for module in (passes, reduced):
        monkeypatch.setattr(module, "is_cpu", lambda device: False)
    monkeypatch.setenv("BSSJAX_CACHE", "off")
    monkeypatch.setattr(programs, "_build", lower_too)
    monkeypatch.setattr(programs, "_loaded", type(programs._loaded)())
    np.testing.assert_allclose(bssjax.separate(x).sources, expected, atol=0.02)
    assert set(blocks) == {4096}


@pytest.mark.slow
def test_any_generator_can_be_the_default():
    truth, start, prior = binary_example(0.5)
    with jax.default_prng_impl("rbg"):
        x = bssjax.sample(jax.random.PRNGKey(0), truth, 1000).x
        fitted = bssjax.fit(start, x, bssjax.PenalizedEM(), prior).model, bssjax.separate(x).model
        assert np.isfinite(bssjax.cramer_rao_bound(truth, 9, learn="mixing", n_simulated=999)).all()
    assert all(bssjax.metrics.column_angle(one.mixing, truth.mixing) < 2 for one in fitted)


def test_an_accelerator_gets_far_larger_blocks():
    assert block_size(81, "gpu") >= 2**19
    assert block_size(81, "cpu") <= 2**13
