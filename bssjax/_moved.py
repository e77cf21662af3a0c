"""A pickle names a class or a function by its module, so a module that moves leaves an address."""

import functools
import importlib
import sys
from types import ModuleType
from typing import Any

_ADDRESSES = {
    "_monte_carlo": "_studies.monte_carlo",
    "_sampling": "_model.sampling",
    "_separate.screening": "_recording.screening",
    "_start": "_search",
    "_start.initialize": "_search.initialize",
    "_uncertainty": "_studies.uncertainty",
}


def _forward(address: str, name: str) -> Any:
    if name.startswith("__"):  # tools that walk over `sys.modules` should import nothing
        raise AttributeError(name)
    return getattr(importlib.import_module(f"bssjax.{address}"), name)


def register() -> None:
    for old, new in _ADDRESSES.items():
        module = sys.modules[f"bssjax.{old}"] = ModuleType(f"bssjax.{old}")
        vars(module)["__getattr__"] = functools.partial(_forward, new)
