"""One BLAS thread while a search runs.

JAX leaves small factorisations to SciPy's BLAS, whose threads then spin on the cores that the pass
over the data needs.
"""

import importlib
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits

# The limit is the whole process's, so of searches that overlap the last to end lifts it.
_lock, _limit, _searches = threading.Lock(), ExitStack(), 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    global _searches
    importlib.import_module("scipy.linalg")  # only a library that is loaded can be limited
    with _lock:
        if not _searches:
            _limit.enter_context(threadpool_limits(1, "blas"))
        _searches += 1
    try:
        yield
    finally:
        with _lock:
            _searches -= 1
            if not _searches:
                _limit.close()
