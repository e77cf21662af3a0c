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
from bssjax._inference.samples import block_size
from bssjax._model.examples import binary_example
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


def test_four_devices_give_the_answer_of_one():
    (found,) = run_together([[]], 4)
    assert found["devices"] == 4
    np.testing.assert_allclose(found["fit"], on_devices.fit(on_devices.TRIAL.x), rtol=1e-4)
    np.testing.assert_allclose(found["separate"], on_devices.separate(None), atol=2e-3)
    np.testing.assert_allclose(found["trials"], on_devices.trials(), rtol=1e-3)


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
def test_lowers_for_cuda_with_full_precision_and_no_callback(algorithm):
    def run(key, x):
        return bssjax.fit(bssjax.initialize(key, x, 2, 2), x, algorithm, prior).sources

    prior = binary_example().prior.replace(mixing_mean=0.0, mixing_var=1.0)
    arguments = jax.random.PRNGKey(0), np.zeros((10_000, 3), np.float32)
    text = jax.export.export(jax.jit(run), platforms=["cuda"])(*arguments).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|infeed|outfeed)", text)


def test_an_accelerator_gets_far_larger_blocks():
    assert block_size(81, "gpu") >= 2**19
    assert block_size(81, "cpu") <= 2**13
