"""Processes that were forked, and threads that outlive the main one."""

import os
import subprocess
import sys

import pytest

FORKED = """
import multiprocessing
import jax, numpy as np, bssjax

x = np.random.default_rng(0).laplace(size=(100, 2))
model = bssjax.Model(np.eye(2), bssjax.Mixture.sparse(2), 0.1)

def in_a_fork(function, *arguments):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(function, arguments).get(300)
        except RuntimeError as error:
            return error

print(in_a_fork(bssjax._runtime.threads.check_not_forked))
jax.devices()
print(in_a_fork(bssjax.separate, x))
print(in_a_fork(bssjax.fit, model, x, bssjax.PenalizedEM()))
print(in_a_fork(bssjax.posterior, model, x))
bssjax._runtime.threads.check_not_forked()
"""

LATE = """
import threading
import numpy as np, bssjax

def work():
    threading.main_thread().join()
    sources = np.random.default_rng(0).laplace(size=(2000, 2))
    found = bssjax.separate(sources @ np.tri(2), noise="none").sources
    print(abs(np.corrcoef(sources.T, found.T)[:2, 2:]).max(1).min())

threading.Thread(target=work).start()
"""


def run(script, **environment):
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout, done.stderr
    return done.stdout.splitlines()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_is_refused_only_after_jax_has_run():
    before, *after = run(FORKED)
    assert before == "None"
    assert ['get_context("spawn")' in line for line in after] == [True] * 3


def test_a_thread_may_outlive_the_main_one():
    assert float(run(LATE, BSSJAX_CACHE="off")[0]) > 0.99
