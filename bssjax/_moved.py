"""Pickles and saved files name modules, classes and fields, so whatever moves leaves an address."""

import functools
import importlib
import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

_ADDRESSES = {
    "_monte_carlo": "_studies.monte_carlo",
    "_sampling": "_model.sampling",
    "_search.doubt": "_stages.uncertainty",
    "_search.initialize": "_stages.initialize",
    "_separate.screening": "_recording.screening",
    "_start": "_search",
    "_start.initialize": "_stages.initialize",
    "_uncertainty": "_studies.uncertainty",
}
_CLASSES = {"Doubt": "Uncertainty"}
# The fields of a `Separation`, and the groups of arrays in a saved file.
_FIELDS = {"_doubt": "_uncertainty", "doubt": "uncertainty"}


def with_new_names(fields: Mapping[str, Any]) -> dict[str, Any]:
    parts = ((*name.partition("."), value) for name, value in fields.items())
    return {_FIELDS.get(first, first) + dot + rest: value for first, dot, rest, value in parts}


def _forward(address: str, name: str) -> Any:
    if name.startswith("__"):  # tools that walk over `sys.modules` should import nothing
        raise AttributeError(name)
    return getattr(importlib.import_module(f"bssjax.{address}"), _CLASSES.get(name, name))


def register() -> None:
    for old, new in _ADDRESSES.items():
        module = sys.modules[f"bssjax.{old}"] = ModuleType(f"bssjax.{old}")
        vars(module)["__getattr__"] = functools.partial(_forward, new)
