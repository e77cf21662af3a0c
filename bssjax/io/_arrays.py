"""NPY and NPZ files, and choosing among the variables of any file that has several."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bssjax.io._messages import check_orientation, listing, option, parsing
from bssjax.io._recording import Contents, Kind, rounds

# Each value is an array, perhaps not yet loaded, or a phrase that says what is there instead.
Variables = dict[str, Any]

RATES = {"fs", "sr", "srate", "sfreq", "samplerate", "samplingrate", "samplingfrequency"}
TIMES = {"t", "time"}
PICKLED = "Python objects, which are not loaded because unpickling can run code"


def read_npy(path: Path, transpose: bool | None = None) -> Contents:
    with parsing("NPY"):
        try:
            array = np.lib.format.open_memmap(path, mode="r")
        except ValueError as error:
            if "Python objects" in str(error):
                raise ValueError(f"it holds {PICKLED}") from error
            if "mmap length" in str(error):
                raise ValueError("it is cut short") from error
            raise
    if problem := _problem(array):
        raise ValueError(f"The file holds {problem}.")
    return Contents(_orient(array, transpose), "array")


def read_npz(
    path: Path, variable: Sequence[str] | str | None = None, transpose: bool | None = None
) -> Contents:
    variables: Variables = {}
    with parsing("NPZ"), open(path, "rb") as file, np.lib.npyio.NpzFile(file) as archive:
        for name in archive.files:
            try:
                variables[name] = np.asarray(archive[name])
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                variables[name] = PICKLED
    return choose_variable(variables, "array", variable, transpose)


def choose_variable(
    variables: Variables, kind: Kind, variable: Sequence[str] | str | None, transpose: bool | None
) -> Contents:
    if variable is None:
        chosen = [_only_candidate(variables)]
    else:
        chosen = [variable] if isinstance(variable, str) else list(variable)
    arrays = []
    for name in chosen:
        if name not in variables:
            raise ValueError(
                f"There is no variable {name!r}. In {option('variable')}, give one of "
                f"{listing(variables, 40)}."
            )
        if problem := _problem(variables[name]):
            raise ValueError(f"The variable {name!r} holds {problem}.")
        with parsing("an array"):
            array = np.asarray(variables[name])
        arrays.append(_orient(array, transpose))
    if len({len(array) for array in arrays}) != 1:
        lengths = listing(f"{n} has {len(a):,}" for n, a in zip(chosen, arrays, strict=True))
        raise ValueError(f"The variables must have the same number of samples: {lengths}.")

    columns = (column for array in arrays for column in array.T)
    integers = {j: column for j, column in enumerate(columns) if rounds(column)}
    arrays = [
        a.astype(a.dtype.newbyteorder("=") if a.dtype.kind in "fc" else float) for a in arrays
    ]
    data = arrays[0] if len(arrays) == 1 else np.hstack(arrays)
    contents = Contents(data, kind, notes=[f"Took the samples from {listing(chosen)}."])
    contents.exact = integers
    if data.shape[1] == len(chosen):
        contents.names = chosen
    others = {name: value for name, value in variables.items() if name not in chosen}
    group = chosen[0].rpartition(".")[0]
    unused = [name for name in others if not _adopt(contents, name, others[name], group)]
    if unused:
        contents.notes.append(f"Set aside the other variables: {listing(unused)}.")
    return contents


def _problem(value: Any) -> str | None:
    """What a variable holds, if it cannot be a recording."""
    if isinstance(value, str):
        return value
    if value.dtype.names:
        return "records with named fields, not a plain array of numbers"
    if value.dtype.kind not in "fiubc":
        return "text" if value.dtype.kind in "US" else f"{value.dtype} values, not numbers"
    if value.size < 2:
        return "a single number" if value.size else "an empty array"
    if _dimensions(value) > 2:
        return f"a {_shape(value)} array, which must be reshaped to samples x channels"
    return None


def _dimensions(value: Any) -> int:
    return sum(length > 1 for length in value.shape)


def _shape(value: Any) -> str:
    return " x ".join(map(str, value.shape))


def _only_candidate(variables: Variables) -> str:
    usable = [name for name, value in variables.items() if not _problem(value)]
    # A lone vector beside a block of epochs is its time axis or its labels, not the recording.
    blocks = any(not isinstance(v, str) and _dimensions(v) > 2 for v in variables.values())
    matrices = [name for name in usable if _dimensions(variables[name]) == 2]
    candidates = matrices or ([] if blocks else usable)
    # A complex variable beside a real one is most often its spectrum.
    real = [name for name in candidates if variables[name].dtype.kind != "c"]
    if any(name.lower() not in TIMES for name in real):
        candidates = real
    elif len(real) < len(candidates):
        candidates = [name for name in candidates if name not in real]
    if not candidates:
        found = listing(
            f"{name} holds {_problem(v) or 'a vector'}" for name, v in variables.items()
        )
        raise ValueError(f"No variable is a matrix of numbers: {found or 'there are none'}.")
    if len(candidates) > 1:
        found = listing((f"{name} ({_shape(variables[name])})" for name in candidates), 40)
        raise ValueError(
            f"Several variables could be the recording: {found}. Choose with {option('variable')}."
        )
    return candidates[0]


def _orient(array: np.ndarray, transpose: bool | None) -> np.ndarray:
    array = array.squeeze()
    if array.ndim == 1:
        return array[:, None]
    check_orientation(array.shape[0], array.shape[1], transpose)
    return array.T if transpose else array


def _adopt(contents: Contents, name: str, value: Any, group: str) -> bool:
    """Use a variable beside the samples as their rate, times or names, if that is what it is."""
    parent, _, word = name.rpartition(".")
    if isinstance(value, str) or parent not in ("", group) or _dimensions(value) > 1:
        return False
    word = word.lower().replace("_", "")
    samples, width = contents.data.shape
    numeric = value.dtype.kind in "fiu"
    if word in RATES and numeric and value.size == 1 and 0 < np.asarray(value).item() < np.inf:
        contents.sample_rate, role = float(np.asarray(value).item()), "sample rate"
    elif word in TIMES and numeric and value.size == samples:
        time = np.asarray(value).ravel()
        contents.time, role = time if rounds(time) else time.astype(float), "times"
    elif word in ("channels", "labels") and value.dtype.kind == "U" and value.size == width:
        contents.names, role = [str(label).strip() for label in value.ravel()], "channel names"
    else:
        return False
    contents.notes.append(f"Took the {role} from {name}.")
    return True
