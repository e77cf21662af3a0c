"""The compiled programs that `separate` calls from the host: each is built once, and kept.

JAX's own disk cache is a global setting, and still traces and lowers in every process. So whole
executables are kept, under a key that holds all that could change them.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
import threading
import zlib
from collections import OrderedDict
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from importlib.metadata import distributions
from importlib.resources import files
from importlib.resources.abc import Traversable
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.sharding import make_single_device_sharding

from bssjax._runtime import cache
from bssjax._runtime.threads import Pool, check_not_forked
from bssjax._runtime.tracing import Function

# Each holds from 30 to 450 memory maps, 160 on average, and XLA crashes at Linux's limit of 65,530.
_MOST_LOADED = 128
_loaded: OrderedDict[Any, "Program"] = OrderedDict()
_lock = threading.RLock()
_unoptimised: set[Callable[..., Any]] = set()
_hot: set[Callable[..., Any]] = set()


class Program:
    """An executable that may still be compiling. `shapes` are those of its results."""

    def __init__(self, executable: Future, shapes: Any) -> None:
        self._executable = executable
        self.shapes = shapes

    def __call__(self, *arrays: Any) -> Any:
        return self._executable.result()(*arrays)

    @property
    def failed(self) -> bool:
        return self._executable.done() and self._executable.exception() is not None


def default_device() -> Any:
    check_not_forked()
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def count_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def load(device: Any, function: Callable[..., Any], *arrays: Any, **static: Any) -> Program:
    """`function(*arrays, **static)` for arrays of these shapes. It compiles on another thread."""
    check_not_forked()
    leaves, tree = jax.tree.flatten(arrays)
    shapes = tuple((leaf.shape, np.dtype(leaf.dtype).name) for leaf in leaves)
    key = function, tuple(static.items()), tree, shapes, device, repr(jax.config.values)
    with _lock:
        if key not in _loaded or _loaded[key].failed:
            name = function.__module__, function.__qualname__, device.id, _setting(device)
            digest = hashlib.sha256(repr((name, key[1:])).encode()).hexdigest()
            sharding = make_single_device_sharding(device)
            structs = [jax.ShapeDtypeStruct(*one, sharding=sharding) for one in shapes]
            like = jax.tree.unflatten(tree, structs)
            _loaded[key] = _restore(digest, device) or _build(
                digest, device, function, like, static
            )
            if len(_loaded) > _MOST_LOADED:
                _loaded.popitem(last=False)
        _loaded.move_to_end(key)
        return _loaded[key]


def on_one_model(function: Function) -> Function:
    """Mark a program as algebra on one model, which gains little from the compiler's effort."""
    _unoptimised.add(function)
    return function


def on_every_pass(function: Function) -> Function:
    """Mark a program that sees the samples again and again, and repays all of that effort."""
    _hot.add(function)
    return function


@contextlib.contextmanager
def _own_settings() -> Iterator[None]:
    """Whatever the caller has set, keys are plain pairs of words and products are exact."""
    with (
        jax.set_mesh(None),
        jax.disable_jit(False),
        jax.default_prng_impl("threefry2x32"),
        jax.default_matmul_precision("highest"),
    ):
        yield


def _options(device: Any, function: Callable[..., Any]) -> dict[str, Any]:
    options: dict[str, Any] = {}
    if device.platform == "cpu" and function in _unoptimised:
        options["xla_backend_optimization_level"] = 0
    # These kernels compile in a third of the time, and run at half the speed. Later releases lack
    # them.
    if device.platform == "cpu" and jax.__version__.startswith("0.10.") and function not in _hot:
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def _build(
    digest: str, device: Any, function: Callable[..., Any], like: tuple, static: dict[str, Any]
) -> Program:
    # Lowered on this thread, since others do not see the settings of a `with` around the call.
    with _own_settings():
        lowered = jax.jit(functools.partial(function, **static), keep_unused=True).lower(*like)
    # A program that comes out of JAX's own cache is not whole once it is serialised again.
    where = None if jax.config.values["jax_compilation_cache_dir"] else cache.folder()

    def compile_and_keep() -> Any:
        executable = lowered.compile(_options(device, function))
        if where is not None:
            with contextlib.suppress(Exception):  # not every backend can serialise
                contents = pickle.dumps(serialize_executable.serialize(executable))
                cache.write(where, digest, zlib.compress(contents, 1))
        return executable

    compiler = Pool(1)
    program = Program(compiler.submit(compile_and_keep), lowered.out_info)
    compiler.shutdown(wait=False)
    return program


def _restore(digest: str, device: Any) -> Program | None:
    where = cache.folder()
    if where is None or (contents := cache.read(where, digest)) is None:
        return None
    try:
        _link_factorisations(device)
        code, arguments, results = pickle.loads(zlib.decompress(contents))
        executable = serialize_executable.deserialize_and_load(
            code,
            arguments,
            results,
            backend=device.client,
            execution_devices=[device],
        )
    except Exception:  # whatever is wrong with it, compiling gives the same program
        return None
    ready: Future = Future()
    ready.set_result(executable)
    return Program(ready, executable.out_info)


@functools.cache
def _link_factorisations(device: Any) -> None:
    """JAX finds LAPACK only when it first lowers a call to it. A restored program would crash."""
    like = jax.ShapeDtypeStruct((1, 1), np.float32, sharding=make_single_device_sharding(device))
    with _own_settings():
        jax.jit(jax.lax.linalg.cholesky).lower(like)


@functools.cache
def source_digest() -> str:
    """Of this package's code, which changes more often than its version."""
    return hashlib.sha256(b"".join(_code(files("bssjax")))).hexdigest()


def _code(folder: Traversable) -> Iterator[bytes]:
    """The folder may be in a zip, and may hold only bytecode."""
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name.endswith((".py", ".pyc")):
            yield entry.read_bytes()
        elif entry.is_dir() and entry.name != "__pycache__":
            yield from _code(entry)


@functools.cache
def _setting(device: Any) -> tuple:
    """All outside a call that its program depends on. Machines may share a home folder."""
    processor = [platform.machine(), str(count_cores())]
    try:
        with open("/proc/cpuinfo") as file:
            first = file.read(2**14).split("\n\n")[0].splitlines()
        processor += [line for line in first if line.startswith(("model", "flags", "Features"))]
    except OSError:
        processor += [platform.processor(), platform.node()]
    packages = [jax.__version__, jaxlib.__version__, np.__version__]
    packages += [one.version for name in ("optax", "blackjax") for one in distributions(name=name)]
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    runtime = device.device_kind, device.client.platform_version, sys.version
    return source_digest(), packages, processor, runtime, flags


# Now, since files that change under a running process must not lend their key to its old code.
source_digest()
