"""What a saved file holds: a model or a result, as named arrays."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from bssjax._inference.engines import ENGINES
from bssjax._loop.driver import History
from bssjax._model.checks import check_choice
from bssjax._model.containers import Model
from bssjax._recording.faults import Faults
from bssjax._search.runner import Run
from bssjax._separate.archive import PathLike, model_arrays, model_from, read_archive, write_archive
from bssjax._separate.bounds import Bounds, check_result_model, has_bounds
from bssjax._separate.result import Separation
from bssjax._stages.uncertainty import Uncertainty
from bssjax._structure.findings import Variation
from bssjax._structure.fitting import N_AXES, Structure
from bssjax._structure.levels import FRAME_KNOTS
from bssjax._structure.neighbours import Neighbours

Arrays = Mapping[str, np.ndarray]

# A result's attribute, and the field of the posterior that it holds.
_PER_SAMPLE = {"sources": "mean", "source_var": "var", "labels": "labels"}


def write_saved(path: Path, value: Model | Separation) -> None:
    model = value if isinstance(value, Model) else value.model
    check_result_model(model)
    arrays: dict[str, Any] = model_arrays(model)
    if isinstance(value, Separation):
        arrays |= _result_arrays(value)
    write_archive(path, arrays)


def read_saved(path: Path) -> Model | Separation:
    arrays = read_archive(path)
    with _checking(path):
        return _contents(arrays)


def save_fit(path: Path, result: Separation, channels: Sequence[str]) -> None:
    """Save a result's model, with what `load_fit` needs to apply it as it was fitted."""
    extras = {"channels": channels, "requested_expectation": result._requested}
    write_archive(path, model_arrays(result.model) | _learnt_arrays(result) | extras)


def load_fit(path: Path) -> tuple[Separation, tuple[str, ...] | None]:
    """Any saved file as a result to apply, and its channels' names if it has them."""
    arrays = read_archive(path)
    with _checking(path):
        saved = _contents(arrays)
        if isinstance(saved, Model):
            known = "requested_expectation" in arrays
            requested = _engine(arrays, "requested_expectation") if known else "auto"
            saved = Separation(saved, _requested=requested, **_learnt_from(arrays, saved))
        if "channels" not in arrays:
            return saved, None
        return saved, tuple(_take(arrays, "channels", saved.model.mixing.shape[:1], "U").tolist())


def _contents(arrays: Arrays) -> Model | Separation:
    model = model_from(arrays)
    check_result_model(model)
    return _result_from(arrays, model) if _has(arrays, "result") else model


@contextmanager
def _checking(path: PathLike) -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks {error.args[0]}") from None
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def _result_arrays(result: Separation) -> dict[str, Any]:
    arrays: dict[str, Any] = {
        "result.converged": bool(result.converged),
        "result.expectation": result.expectation,
        "result.requested_expectation": result._requested,
    }
    if (history := result.history) is not None:
        arrays |= model_arrays(history, "history")
        arrays |= {"history.objective": history.objective, "history.step_size": history.step_size}
    if result.evidence is not None:
        arrays["evidence.n_sources"] = np.array(list(result.evidence), np.int64)
        arrays["evidence.nats"] = np.array(list(result.evidence.values()), float)
    if runs := result._runs:
        arrays["runs.description"] = [run.description for run in runs]
        arrays["runs.sizes"] = [(run.n_samples, len(run.objective)) for run in runs]
        arrays["runs.curves"] = np.hstack([(run.objective, run.step_size) for run in runs])
    arrays |= _learnt_arrays(result)
    if result._x is not None or result._arrays:
        arrays |= {f"samples.{name}": getattr(result, name) for name in _PER_SAMPLE}
    return {name: value for name, value in arrays.items() if value is not None}


def _learnt_arrays(result: Separation) -> dict[str, Any]:
    """What `apply` needs besides the model."""
    arrays: dict[str, Any] = {}
    groups: dict[str, Any] = {"uncertainty": result._uncertainty, "faults": result._faults}
    groups["bounds"] = result._bounds
    if result._structure is not None:
        groups["structure"] = replace(result._structure, neighbours=None, variation=None)
        groups |= {name: getattr(result._structure, name) for name in ("neighbours", "variation")}
    for group, value in groups.items():
        arrays |= {f"{group}.{name}": one for name, one in vars(value).items()} if value else {}
    return {name: value for name, value in arrays.items() if value is not None}


def _learnt_from(arrays: Arrays, model: Model) -> dict[str, Any]:
    (m, n), found = model.mixing.shape, dict[str, Any]()

    def group(kind: type, *shapes: tuple[int, ...]) -> Any:
        name = kind.__name__.lower()
        pairs = zip(fields(kind), shapes, strict=False)
        return kind(*(_take(arrays, f"{name}.{field.name}", shape) for field, shape in pairs))

    if _has(arrays, "uncertainty"):
        ends = (m,) if arrays["uncertainty.low"].ndim else ()
        found["_uncertainty"] = group(Uncertainty, ends, ends, (n,), (n, n))
    if _has(arrays, "bounds"):
        found["_bounds"] = group(Bounds, (), (), (), (n, n, n), (n,))
    if _has(arrays, "faults"):
        found["_faults"] = group(Faults, *[(m,)] * 4)
        if "faults.fills" in arrays:
            fills = _take(arrays, "faults.fills", (len(arrays["faults.fills"]), m), "fc")
            found["_faults"] = replace(found["_faults"], fills=fills)
    if _has(arrays, "structure"):
        kind, neighbours = str(_take(arrays, "structure.kind", (), "U")), None
        check_choice("structure", kind, N_AXES)
        if _has(arrays, "neighbours"):
            rounds, _, classes, q = arrays["neighbours.tables"].shape
            bins = (1, *arrays["neighbours.colour"].shape[-1:]) * N_AXES[kind]
            shapes = (n, q), (rounds, n, *bins), (rounds, n, 6), (rounds, n, classes, q)
            neighbours = group(Neighbours, (1, *bins), *shapes)
        found["_structure"] = Structure(kind, neighbours)
        if neighbours is not None and _has(arrays, "variation"):
            live = int(model.mixing.any(1).sum())
            found["_structure"] = Structure(
                kind,
                replace(neighbours, graded=bool(_take(arrays, "neighbours.graded", (), "b"))),
                group(Variation, FRAME_KNOTS[N_AXES[kind]], (live,), ()),
                _take(arrays, "structure.witness", (arrays["structure.witness"].size,)),
                bool(_take(arrays, "structure.kept_plain", (), "b")),
            )
    return found


def _runs_from(arrays: Arrays) -> tuple[Run, ...]:
    count = arrays["runs.description"].size
    counts, lengths = _take(arrays, "runs.sizes", (count, 2), "i").T.tolist()
    curves = np.split(_take(arrays, "runs.curves", (2, sum(lengths))), np.cumsum(lengths)[:-1], 1)
    texts = _take(arrays, "runs.description", (count,), "U").tolist()
    return tuple(Run(*about, *pair) for *about, pair in zip(texts, counts, curves, strict=True))


def _result_from(arrays: Arrays, model: Model) -> Separation:
    engine = _engine(arrays, "result.expectation")
    requested = _engine(arrays, "result.requested_expectation")
    evidence, samples = None, {}
    if _has(arrays, "evidence"):
        shape = (arrays["evidence.nats"].size,)
        tried = _take(arrays, "evidence.n_sources", shape, "i").tolist()
        evidence = dict(zip(tried, _take(arrays, "evidence.nats", shape).tolist(), strict=True))
    if _has(arrays, "samples"):
        size = *arrays["samples.sources"].shape[:-1], model.mixing.shape[1]
        samples = {
            field: _take(arrays, f"samples.{name}", size, "i" if name == "labels" else "fc")
            for name, field in _PER_SAMPLE.items()
            if name != "labels" or not has_bounds(model)
        }
    history = _history_from(arrays, model) if _has(arrays, "history") else None
    converged = bool(_take(arrays, "result.converged", (), "b"))
    private = _learnt_from(arrays, model)
    private.update(_requested=requested, _arrays=samples)
    if _has(arrays, "runs"):
        private["_runs"] = _runs_from(arrays)
    return Separation(model, history, converged, engine, evidence, **private)


def _history_from(arrays: Arrays, model: Model) -> History:
    n_iter = arrays["history.objective"].size
    for name, field in model_arrays(model, "history").items():
        _take(arrays, name, (n_iter, *field.shape), "fic")
    curves = (_take(arrays, f"history.{name}", (n_iter,)) for name in ("objective", "step_size"))
    return History(*curves, **vars(model_from(arrays, "history")))


def _engine(arrays: Arrays, name: str) -> str:
    engine = str(_take(arrays, name, (), "U"))
    check_choice("expectation", engine, ENGINES)
    return engine


def _has(arrays: Arrays, group: str) -> bool:
    return any(name.startswith(f"{group}.") for name in arrays)


def _take(arrays: Arrays, name: str, shape: tuple[int, ...], kinds: str = "f") -> Any:
    array = arrays[name]
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, not {shape}")
    if array.dtype.kind not in kinds:
        raise ValueError(f"{name} holds {array.dtype} values")
    return array
