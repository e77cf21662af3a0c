"""Sums and maps over samples, in blocks, with padding and shards."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Inexact, Int

from bssjax._model.algebra import real_dtype
from bssjax._model.checks import check_data
from bssjax._runtime.tracing import Tree

_BY_TIME = PartitionSpec("time")
# Work that holds this many numbers a sample is wide.
WIDE = 64
# The numbers in a block, and its least and most samples. Narrow work on a CPU stays in one core's
# cache. Between that size and the next, XLA shares a product among cores at more cost than gain.
_NARROW_BLOCK, _WIDE_BLOCK, _GPU_BLOCK = (2**15, 64, 4096), (2**19, 64, 8192), (2**25, 1024, 2**20)
_VECTOR = 16  # the numbers in a CPU's widest register


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Samples:
    """A recording on one device or, with a `mesh`, split by time over several."""

    x: Inexact[Array, "T m"]
    weights: Float[Array, " T"] | None = None
    # Only the rows from `rows[0]` up to `rows[1]` count. They change without a new compilation.
    rows: Int[Array, " 2"] | None = None
    mesh: Mesh | None = field(default=None, metadata={"static": True})
    block_size: int | None = field(default=None, metadata={"static": True})
    # Arrays (T, ...) whose rows go to the prior's `for_sample`.
    prior_data: Any = None


def time_mesh(devices: Sequence[Any] | None) -> Mesh:
    devices = jax.devices() if devices is None else list(devices)
    if not devices or not all(isinstance(device, jax.Device) for device in devices):
        raise ValueError(f"devices must be a list such as jax.devices(), not {devices!r}")
    return Mesh(np.array(devices), ("time",))


def shard(x: Inexact[Array, "T m"], devices: Sequence[Any] | None = None) -> Samples:
    """Split x (T, m) by time over devices (default: all), for `fit` or `log_likelihood`.

    With several processes, each passes its own rows, and their numbers may differ. Each process's
    share is padded at its end with rows of weight 0, so per-sample results have those rows too.
    """
    rows = np.asarray(check_data(x))
    mesh = time_mesh(devices)
    n_local = len(mesh.local_devices)
    per_device = -(-len(rows) // n_local)
    if mesh.is_multi_process:
        per_device = int(multihost_utils.process_allgather(np.int32(per_device)).max())
    padding = per_device * n_local - len(rows)
    weights = np.pad(np.ones(len(rows), real_dtype(rows.dtype)), (0, padding))
    rows = np.pad(rows, ((0, padding), (0, 0)), mode="edge")
    return Samples(place(rows, mesh), place(weights, mesh), mesh=mesh)


def place(local: np.ndarray, mesh: Mesh) -> Array:
    """This process's padded rows, as its part of an array that is split by time."""
    return jax.make_array_from_process_local_data(NamedSharding(mesh, _BY_TIME), local)


def block_size(width: int, backend: str | None = None) -> int:
    """Samples in a block, for work that holds `width` numbers a sample."""
    on_cpu = (backend or jax.default_backend()) == "cpu"
    numbers, least, most = (
        (_NARROW_BLOCK if width < WIDE else _WIDE_BLOCK) if on_cpu else _GPU_BLOCK
    )
    return min(max(2 ** round(math.log2(numbers / width)), least), most)


def _fitted_size(samples: Samples, width: int) -> int:
    """A block size that leaves little of the last block unused."""
    n_rows, size = len(samples.x), samples.block_size
    if size is None:
        size = block_size(width)
        size = _VECTOR * math.ceil(n_rows / math.ceil(n_rows / size) / _VECTOR)
    return min(size, n_rows)


def _blocks(arrays: Any, start: Any, size: int) -> Any:
    """Rows of each array, with time last."""
    return jax.tree.map(
        lambda rows: jnp.moveaxis(jax.lax.dynamic_slice_in_dim(rows, start, size), 0, -1), arrays
    )


def sum_blocks(function: Callable[..., Tree], samples: Samples, width: int, *rest: Any) -> Tree:
    """The sum of `function(x, weights, *rest)` over blocks x (m, B), laid out with time last."""
    if samples.mesh is not None:

        def on_device(local: Samples, *others: Any) -> Tree:
            return jax.lax.psum(sum_blocks(function, local, width, *others), "time")

        return jax.shard_map(
            on_device,
            mesh=samples.mesh,
            in_specs=_BY_TIME,
            out_specs=PartitionSpec(),
            check_vma=False,
        )(replace(samples, mesh=None), *rest)

    n_rows = len(samples.x)
    size = _fitted_size(samples, width)
    first, stop = (0, n_rows) if samples.rows is None else samples.rows

    # Rematerialised, so that a gradient holds one block's intermediates and not T times K.
    @jax.checkpoint
    def one_block(index: Int[Array, ""]) -> Tree:
        # The last block steps back instead of padding x, and gives its repeats no weight.
        start = jnp.minimum(first + index * size, n_rows - size)
        rows = start + jnp.arange(size)
        counted = (rows >= first + index * size) & (rows < stop)
        x, given, *others = _blocks((samples.x, samples.weights, *rest), start, size)
        weights = counted.astype(real_dtype(x.dtype))
        return function(x, weights if given is None else weights * given, *others)

    return _accumulate(one_block, -((first - stop) // size))


def _accumulate(term: Callable[[Any], Tree], n_terms: Any) -> Tree:
    """The sum of `term(i)`, compensated, since float32 would lose the late terms of a long sum."""
    if isinstance(n_terms, int) and n_terms == 1:
        return term(0)
    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, 0))

    def add(index: Int[Array, ""], carry: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
        total, lost = carry
        addend = jax.tree.map(jnp.add, term(index), lost)
        new = jax.tree.map(jnp.add, total, addend)
        return new, jax.tree.map(lambda a, after, before: a - (after - before), addend, new, total)

    return jax.lax.fori_loop(0, n_terms, add, (zero, zero))[0]


def over_time(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """A function of one sample, mapped over the last axis of its arguments and results."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def map_blocks(function: Callable[..., Tree], samples: Samples, width: int, *rest: Any) -> Tree:
    """`function(x, *rest)` on blocks with time last, joined into results with time first."""
    if samples.mesh is not None:
        return jax.shard_map(
            lambda local, *others: map_blocks(function, local, width, *others),
            mesh=samples.mesh,
            in_specs=_BY_TIME,
            out_specs=_BY_TIME,
            check_vma=False,
        )(replace(samples, mesh=None), *rest)

    n_rows = len(samples.x)
    size = _fitted_size(samples, width)

    @jax.checkpoint
    def one_block(start: Any) -> Tree:
        results = function(*_blocks((samples.x, *rest), start, size))
        return jax.tree.map(lambda result: jnp.moveaxis(result, -1, 0), results)

    if size == n_rows:
        return one_block(0)

    def fill(index: Int[Array, ""], outputs: Tree) -> Tree:
        start = jnp.minimum(index * size, n_rows - size)
        return jax.tree.map(
            lambda output, block: jax.lax.dynamic_update_slice_in_dim(output, block, start, 0),
            outputs,
            one_block(start),
        )

    empty = jax.tree.map(
        lambda block: jnp.zeros((n_rows, *block.shape[1:]), block.dtype),
        jax.eval_shape(one_block, 0),
    )
    first, stop = (0, n_rows) if samples.rows is None else samples.rows
    return jax.lax.fori_loop(first // size, -(-stop // size), fill, empty)
