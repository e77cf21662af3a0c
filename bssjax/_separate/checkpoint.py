"""Checkpoints. `separate` is a fixed sequence of runs, so resuming replays it from a journal."""

import hashlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from bssjax._loop.driver import History, Progress
from bssjax._model.containers import Model
from bssjax._recording.prepared import Prepared
from bssjax._recording.screening import chunks
from bssjax._runtime.programs import source_digest
from bssjax._separate import archive


def _fingerprint(data: Prepared, arguments: Any) -> str:
    outline = source_digest(), data.x.shape, data.dtype, jax.tree.structure(arguments)
    digest = hashlib.sha256(repr(outline).encode())
    for leaf in jax.tree.leaves(arguments):
        digest.update(np.ascontiguousarray(leaf).data)
    for part in chunks(data.x):
        digest.update(np.ascontiguousarray(data.x[part]).data)
    return digest.hexdigest()


class Journal:
    """The state of every run so far. On disk it is also a saved model: the latest one."""

    def __init__(self, path: archive.PathLike | None, data: Prepared, arguments: Any) -> None:
        self._path, self._units = path, data.units
        fingerprint = "" if path is None else _fingerprint(data, arguments)
        self._arrays: dict[str, Any] = {"fingerprint": fingerprint}
        self._run = 0
        if path is None:
            return
        if Path(path).exists():
            self._arrays = archive.read_archive(path)
        elif not Path(path).parent.is_dir():
            raise FileNotFoundError(f"the folder of the checkpoint {path} does not exist")
        if str(self._arrays.get("fingerprint")) != fingerprint:
            raise ValueError(
                f"{path} is not a checkpoint of these data and arguments under this version of "
                "bssjax: name another file, or delete it (bssjax.io.load still opens its model)"
            )

    def resume(self, fresh: Progress) -> tuple[Progress, History | None]:
        """Begin the next run: where the journal left it, or else at `fresh`."""
        self._run += 1
        if f"run{self._run}.0" not in self._arrays:
            return fresh, None
        history = History(fresh.objective, fresh.objective, **vars(fresh.model))
        layout: Any = jax.tree.structure((fresh, history))
        leaves = [self._arrays[f"run{self._run}.{index}"] for index in range(layout.num_leaves)]
        return layout.unflatten(leaves)

    def record(self, progress: Progress, history: History) -> None:
        if self._path is None:
            return
        for index, leaf in enumerate(jax.tree.leaves((progress, history))):
            self._arrays[f"run{self._run}.{index}"] = np.asarray(leaf)
        model = jax.device_get(progress.model)
        self.save(self._units.model_outward(model, self._units.is_equal(model.noise_var)))

    def save(self, model: Model) -> None:
        if self._path is not None:
            archive.write_archive(self._path, self._arrays | archive.model_arrays(model))
