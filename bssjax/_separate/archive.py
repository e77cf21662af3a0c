"""The saved file: a NumPy .npz archive with no pickle, a format version, and named arrays."""

import dataclasses
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bssjax._model.containers import Mixture, Model
from bssjax._model.exponentials import Exponentials, Fractions
from bssjax._moved import with_new_names
from bssjax._runtime.atomic import atomic_path

FORMAT_VERSION = 3
_MARK = "bssjax_format"
# A zip file has a checksum for each member, but none for its list of members.
_CONTENTS = "bssjax_contents"
# The priors that a file can hold, and what the names of their fields begin with.
_GROUPS: dict[Any, str] = {Mixture: "", Exponentials: "exponentials.", Fractions: "fractions."}

PathLike = str | os.PathLike[str]


def model_arrays(model: Any, prefix: str = "model") -> dict[str, np.ndarray]:
    """The fields of a model, or the same fields of a history."""
    fields = {name: getattr(model, name) for name in ("mixing", "noise_var", "offset")}
    group = _GROUPS.get(type(model.mixture), "")
    fields |= {group + name: value for name, value in vars(model.mixture).items()}
    return {f"{prefix}.{name}": np.asarray(value) for name, value in fields.items()}


def model_from(arrays: Mapping[str, np.ndarray], prefix: str = "model") -> Model:
    found = (kind for kind, group in _GROUPS.items() if f"{prefix}.{group}logits" in arrays)
    kind = next(found, Mixture)
    names = ["mixing", *(_GROUPS[kind] + field.name for field in dataclasses.fields(kind))]
    mixing, *fields, noise_var, offset = (
        arrays[f"{prefix}.{name}"] for name in (*names, "noise_var", "offset")
    )
    return Model(mixing, kind(*fields), noise_var, offset)


def write_archive(path: PathLike, arrays: Mapping[str, Any]) -> None:
    members = {_MARK: FORMAT_VERSION, _CONTENTS: list(arrays), **arrays}
    with atomic_path(Path(path)) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        for name, value in members.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(value), allow_pickle=False)


def read_archive(path: PathLike) -> dict[str, np.ndarray]:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                names = [name.removesuffix(".npy") for name in archive.namelist()]
                version = int(_read_member(archive, _MARK)) if _MARK in names else 0
                readable = names if 1 <= version <= FORMAT_VERSION else []
                arrays = {name: _read_member(archive, name) for name in readable}
        except MemoryError:
            raise
        except Exception as error:  # a wrong byte can raise almost anything
            raise ValueError(f"{path} is damaged, or was not saved by bssjax: {error}") from error
    if version < 1:
        raise ValueError(f"{path} was not saved by bssjax")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this bssjax reads up to {FORMAT_VERSION}: "
            "upgrade bssjax"
        )
    for name in map(str, np.ravel(arrays.get(_CONTENTS, _CONTENTS))):
        if name not in arrays:
            raise ValueError(f"{path} is damaged: it lacks {name}")
    return with_new_names(
        {name: one for name, one in arrays.items() if name not in (_MARK, _CONTENTS)}
    )


def _read_member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as member:
        # The checksum is tested at the member's end, and the header is not to be trusted before.
        while member.read(1 << 20):
            pass
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)
