"""The saved file: a NumPy .npz archive with no pickle, a format version, and named arrays."""

import os
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bssjax._atomic import atomic_path
from bssjax._model import Mixture, Model

FORMAT_VERSION = 1
_MARK = "bssjax_format"

PathLike = str | os.PathLike[str]


def model_arrays(model: Any, prefix: str = "model") -> dict[str, np.ndarray]:
    """The fields of a model, or the same fields of a history."""
    fields = {name: getattr(model, name) for name in ("mixing", "noise_var", "offset")}
    return {
        f"{prefix}.{name}": np.asarray(value)
        for name, value in (fields | vars(model.mixture)).items()
    }


def model_from(arrays: Mapping[str, np.ndarray], prefix: str = "model") -> Model:
    mixing, weights, means, variances, noise_var, offset = (
        arrays[f"{prefix}.{name}"]
        for name in ("mixing", "weights", "means", "variances", "noise_var", "offset")
    )
    return Model(mixing, Mixture(weights, means, variances), noise_var, offset)


def write_archive(path: PathLike, arrays: Mapping[str, Any]) -> None:
    with atomic_path(Path(path)) as temporary, open(temporary, "wb") as file:
        np.savez(file, allow_pickle=False, **{_MARK: FORMAT_VERSION}, **arrays)


def read_archive(path: PathLike) -> dict[str, np.ndarray]:
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                version = int(archive[_MARK]) if _MARK in archive else None
                arrays = dict(archive) if version and version <= FORMAT_VERSION else {}
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            TypeError,
            ValueError,
            RuntimeError,
        ) as error:
            raise ValueError(f"{path} is damaged, or was not saved by bssjax: {error}") from error
    if not version:
        raise ValueError(f"{path} was not saved by bssjax")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this bssjax reads up to {FORMAT_VERSION}: "
            "upgrade bssjax"
        )
    return arrays
