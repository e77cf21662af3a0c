"""Work on other threads, in the states of a process that have none to offer."""

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from jax._src.xla_bridge import backends_are_initialized  # the public ways to ask would start it

_jax_had_run = _forked = False


class Pool(ThreadPoolExecutor):
    """Once the main thread has ended, Python's pools take no work. The caller then does it."""

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        try:
            return super().submit(function, *args, **kwargs)
        except RuntimeError:
            done: Future = Future()
            done.set_result(function(*args, **kwargs))
            return done


def check_not_forked() -> None:
    """A fork copies none of JAX's threads, so the child would wait for them for ever."""
    if _forked:
        raise RuntimeError(
            "this process was forked after JAX had run, and JAX would hang in it: start workers "
            'with multiprocessing.get_context("spawn")'
        )


def _before_fork() -> None:
    global _jax_had_run
    _jax_had_run = backends_are_initialized()  # takes a lock, which the child might find held


def _after_fork() -> None:
    global _forked
    _forked = _jax_had_run


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_after_fork)
