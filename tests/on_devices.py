"""Run by test_devices.py in processes of their own, since JAX fixes its devices when it starts."""

import json
import sys
from unittest import mock

import jax
import numpy as np

import bssjax
from benchmarks.suite import Row
from bssjax._model.examples import binary_example
from bssjax._search import passes

TRIAL = Row("binary", 2, 2, 10, 1003).draw(0)
START = bssjax.Model(TRIAL.mixing + 0.1, bssjax.Mixture.pam(2, 2, 0.1), 0.1)


def fit(x):
    result = bssjax.fit(START, x, bssjax.PenalizedEM(expectation="exact"), max_iter=10, tol=0)
    return [
        *np.ravel(result.model.mixing).tolist(),
        float(np.asarray(result.history.objective)[-1]),
    ]


def separate(devices):
    """With chunks so small that the recording has five, and where those were put."""
    place, used = passes.Passes._place, set()

    def watch(self, index):
        place(self, index)
        used.update(device.id for device in self._chunks[index].devices())

    with (
        mock.patch.object(passes, "_chunk_size", return_value=1024),
        mock.patch.object(passes.Passes, "_place", watch),
    ):
        result = bssjax.separate(Row("binary", 2, 2, 10).draw(0).x, devices=devices)
    return result.model.mixing.tolist(), sorted(used)


def on_a_mesh():
    mesh = jax.make_mesh((4,), ("rows",))
    x = jax.device_put(TRIAL.x[:1000], jax.NamedSharding(mesh, jax.P("rows")))
    with jax.set_mesh(mesh):
        return [*fit(x), *fit(bssjax.shard(x)), *bssjax.separate(x).model.mixing.ravel().tolist()]


def trials():
    truth, _, prior = binary_example()
    study = bssjax.monte_carlo(
        jax.random.key(0), truth, bssjax.JMAP(), 200, 6, start=truth, prior=prior
    )
    return study.scores["angle"].tolist()


if __name__ == "__main__":
    if len(sys.argv) == 1:
        found = {
            "fit": fit(bssjax.shard(TRIAL.x)),
            "separate": separate(jax.devices()[1:]),
            "mesh": on_a_mesh(),
            "trials": trials(),
        }
    else:
        address, rank = sys.argv[1], int(sys.argv[2])
        jax.distributed.initialize(
            address,
            2,
            rank,
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
        )
        found = {"fit": fit(bssjax.shard(np.split(TRIAL.x, [400])[rank]))}
    print(json.dumps(found | {"devices": jax.device_count()}))
