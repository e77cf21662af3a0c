"""The compiled programs that `separate` calls from the host."""

import functools
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import jax

from bssjax._tracing import precise

# Below this many numbers, optimising a program for a CPU takes far longer than all its runs.
SMALL_RECORDING = 2**15


@functools.cache
def _program(function: Callable[..., Any], static: tuple[str, ...], small: bool) -> Any:
    options: dict[str, Any] = {}
    if small and jax.default_backend() == "cpu":
        options["xla_backend_optimization_level"] = 0
        if version("jaxlib").startswith("0.10."):  # later releases lack these lighter emitters
            options["xla_cpu_use_fusion_emitters"] = False
    return jax.jit(precise(function), static_argnames=static, compiler_options=options or None)


def call(small: bool, function: Callable[..., Any], *arrays: Any, **static: Any) -> Any:
    """`function(*arrays, **static)`, compiled, with its results on the host."""
    return jax.device_get(_program(function, tuple(static), small)(*arrays, **static))
