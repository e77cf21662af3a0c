"""The compiled programs that `separate` calls from the host."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from typing import Any

import jax

from bssjax._runtime.tracing import precise

# Below this many numbers, optimising a program for a CPU takes far longer than all its runs.
SMALL_RECORDING = 2**13


@functools.cache
def _program(function: Callable[..., Any], static: tuple[str, ...], small: bool) -> Any:
    options: dict[str, Any] = {}
    if small and jax.default_backend() == "cpu":
        options["xla_backend_optimization_level"] = 0
        if version("jaxlib").startswith("0.10."):  # later releases lack these lighter emitters
            options["xla_cpu_use_fusion_emitters"] = False
    return jax.jit(precise(function), static_argnames=static, compiler_options=options or None)


def prepare(size: int, function: Callable[..., Any], *arrays: Any, **static: Any) -> None:
    """Start compiling for a later `call` on another core. That call raises any error."""
    lowered = _program(function, tuple(static), size <= SMALL_RECORDING).lower(*arrays, **static)
    compiler = ThreadPoolExecutor(1)
    compiler.submit(lowered.compile)
    compiler.shutdown(wait=False)


def call(size: int, function: Callable[..., Any], *arrays: Any, **static: Any) -> Any:
    """`function(*arrays, **static)`, compiled for data of `size` numbers; results on the host."""
    try:
        return jax.device_get(
            _program(function, tuple(static), size <= SMALL_RECORDING)(*arrays, **static)
        )
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "KeyboardInterrupt" in str(error):  # Ctrl-C while a stream's reader was running
            raise KeyboardInterrupt from None
        raise
