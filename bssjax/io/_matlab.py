"""MATLAB files: versions 4 to 7 through SciPy, 7.3 through h5py, and those saved as text."""

import re
from collections.abc import Iterator, Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from bssjax._runtime.optional import require
from bssjax.io._arrays import Variables, choose_variable
from bssjax.io._eeg import read_eeg
from bssjax.io._messages import parsing
from bssjax.io._recording import Contents

CELLS = "a cell array, which must be saved as a matrix with cell2mat"
SPARSE = "a sparse matrix, which must be saved with full()"
OBJECT = "a MATLAB object, which must be saved as a matrix, for example with table2array"


def read_matlab(
    path: Path, variable: Sequence[str] | str | None = None, transpose: bool | None = None
) -> Contents:
    from scipy.io import loadmat, matlab

    with parsing("MATLAB"):
        major, _ = matlab.matfile_version(str(path))
    if major < 2:
        with parsing("MATLAB"):
            stored = loadmat(str(path))
        names = [name for name in stored if not name.startswith("__")]
        variables = dict(pair for name in names for pair in _flatten(name, stored[name]))
        return _choose(path, variables, variable, transpose)
    h5py = require("h5py", "Reading MATLAB 7.3 files")
    with parsing("MATLAB 7.3"):
        file = h5py.File(path, "r")
    with file:
        with parsing("MATLAB 7.3"):
            names = [name for name in file if not name.startswith("#")]
            variables = dict(pair for name in names for pair in _flatten_hdf5(name, file[name]))
        return _choose(path, variables, variable, transpose)


def _choose(
    path: Path, variables: Variables, variable: Sequence[str] | str | None, transpose: bool | None
) -> Contents:
    structs = [name.removesuffix(".trial") for name in variables if name.endswith(".trial")]
    for name in structs:
        fields = {f"{name}.label", f"{name}.time"} <= variables.keys()
        if fields and (variable in (name, [name]) or (variable is None and len(structs) == 1)):
            return read_eeg(path, fieldtrip=name)
    return choose_variable(variables, "matlab", variable, transpose)


def read_octave(
    path: Path, variable: Sequence[str] | str | None = None, transpose: bool | None = None
) -> Contents:
    """What Octave's `save` writes unless it is told otherwise."""
    with parsing("Octave text"):
        _, *parts = re.split(r"^# name: (.*)\n", path.read_text("utf-8", "replace"), flags=re.M)
        pairs = zip(parts[::2], parts[1::2], strict=True)
        variables: Variables = {}
        for name, text in pairs:
            # The fields of different structs may share a name.
            variables[f"{name}_{len(variables)}" if name in variables else name] = _octave(text)
    return choose_variable(variables, "matlab", variable, transpose)


def _octave(text: str) -> Any:
    facts = dict(re.findall(r"^# (\w+): (.*)", text[:1000], re.M))
    kind = facts["type"].removeprefix("global ")
    if not re.fullmatch(r"(?:(?:float |u?int\d+ )?(?:complex )?(?:matrix|scalar))", kind):
        return f"an Octave {kind}, which is not read"
    cells = re.sub(r"^#.*|[(,)]", " ", text, flags=re.M).replace("NA", "NaN")
    values = np.array(cells.split(), kind.split()[0] if "int" in kind and "64" in kind else float)
    # Arrays with a line of dimensions are stored column by column.
    dimensions = int(facts.get("ndims", 0))
    shape, values = values[:dimensions].astype(int).tolist(), values[dimensions:]
    values = values.view(complex) if "complex" in kind else values
    if "rows" in facts:
        return values.reshape(int(facts["rows"]), int(facts["columns"]))
    return values.reshape(shape, order="F")


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """A variable, or the fields of a struct under dotted names."""
    if type(value) is not np.ndarray:
        yield name, OBJECT if isinstance(value, np.ndarray) else SPARSE
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _flatten(f"{name}.{field}", value[field].item())
    elif value.dtype.names:
        yield name, "an array of structs"
    elif value.dtype.kind != "O":
        yield name, value
    elif all(np.asarray(cell).dtype.kind == "U" and cell.size == 1 for cell in value.flat):
        yield name, np.array([cell.item() for cell in value.flat], dtype=str)
    else:
        yield name, CELLS


def _flatten_hdf5(name: str, node: Any) -> Iterator[tuple[str, Any]]:
    if "MATLAB_sparse" in node.attrs:
        yield name, SPARSE
    elif "MATLAB_object_decode" in node.attrs:
        yield name, OBJECT
    elif not hasattr(node, "dtype"):
        for field in node:
            yield from _flatten_hdf5(f"{name}.{field}", node[field])
    elif node.attrs.get("MATLAB_empty"):
        yield name, np.empty(0)
    elif node.dtype.kind == "O":
        cells = (_lines(node.file[cell]) for cell in node[()].flat if cell)
        names = [lines[0] for lines in takewhile(lambda lines: len(lines) == 1, cells)]
        yield name, np.array(names) if len(names) == node.size else CELLS
    elif lines := _lines(node):
        yield name, np.array(lines)
    else:
        yield name, _StoredMatrix(node)


def _lines(node: Any) -> list[str]:
    """The rows of an array of characters, and none of any other."""
    if node.attrs.get("MATLAB_class") not in (b"char", "char") or "MATLAB_empty" in node.attrs:
        return []
    return [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in node[()].T]


class _StoredMatrix:
    """An HDF5 dataset with its axes in MATLAB's order, loaded only if it is used."""

    def __init__(self, dataset: Any) -> None:
        self.dataset = dataset
        self.shape, self.dtype, self.size = dataset.shape[::-1], dataset.dtype, dataset.size
        if self.dtype.names == ("real", "imag"):
            self.dtype = np.result_type(self.dtype["real"], np.complex64)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        stored = self.dataset[()]
        if stored.dtype.names:
            parts, stored = stored, np.empty(stored.shape, self.dtype)
            stored.real, stored.imag = parts["real"], parts["imag"]
        return np.asarray(stored, dtype=dtype).T
