"""What every layer needs of JAX's transformations."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Int

Function = TypeVar("Function", bound=Callable[..., Any])
Tree = TypeVar("Tree")


def precise(function: Function) -> Function:
    """Pin the function's products to full precision; a GPU would use TF32, a TPU bfloat16."""

    @functools.wraps(function)
    def pinned(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return cast(Function, pinned)


def _auto_sharded(function: Function) -> Function:
    """Leave sharding to the compiler, even if the caller's mesh has explicit axes.

    With those, JAX asks how every product and slice is to be sharded. The results come back
    replicated on the caller's mesh, where they combine with the caller's other arrays.
    """

    @functools.wraps(function)
    def on_any_mesh(*args: Any, **kwargs: Any) -> Any:
        leaves, tree = jax.tree.flatten((args, kwargs))
        traced = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
        context = jax.sharding.get_abstract_mesh()
        meshes = [jax.typeof(leaf).sharding.mesh for leaf in traced.values()]
        meshes = [mesh for mesh in (*meshes, context) if not mesh.empty]
        plain = context.empty and not any(mesh.explicit_axes for mesh in meshes)
        if context.manual_axes or plain:
            return function(*args, **kwargs)

        def call(arrays: dict[int, Any]) -> Any:
            args, kwargs = jax.tree.unflatten(tree, [arrays.get(*one) for one in enumerate(leaves)])
            return function(*args, **kwargs)

        # Data from `shard` bring a mesh of their own, and the other arguments join them there.
        mesh = min(meshes, key=lambda mesh: (bool(mesh.explicit_axes), mesh == context))
        with jax.sharding.use_abstract_mesh(mesh):
            for i, leaf in traced.items():
                own = jax.typeof(leaf).sharding.mesh
                if not own.empty and own != mesh:
                    traced[i] = jax.sharding.reshard(leaf, NamedSharding(mesh, PartitionSpec()))
            if not mesh.explicit_axes:
                return call(traced)
            return jax.sharding.auto_axes(call, out_sharding=PartitionSpec())(traced)

    return cast(Function, on_any_mesh)


def compiled(*static: str) -> Callable[[Function], Function]:
    """`jax.jit` with the named static arguments and full-precision products, on any mesh."""

    def decorate(function: Function) -> Function:
        return cast(Function, jax.jit(precise(_auto_sharded(function)), static_argnames=static))

    return decorate


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def choose(condition: Any, if_true: Tree, if_false: Tree) -> Tree:
    """This and the other control flow below are Python's own on values that are not JAX's, so
    code that is written with them runs on NumPy arrays with nothing to compile."""
    if not isinstance(condition, jax.Array):
        return if_true if condition else if_false
    return jax.tree.map(lambda yes, no: jnp.where(condition, yes, no), if_true, if_false)


def all_finite(tree: Any) -> Bool[Array, ""]:
    return jnp.isfinite(jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])).all()


def typed_as(tree: Tree, like: Any) -> Tree:
    """With the dtypes of `like`, which a loop or a branch must keep."""

    def convert(leaf: Any, other: Any) -> Any:
        wanted = jnp.result_type(other)
        return leaf if getattr(leaf, "dtype", None) is wanted else jnp.asarray(leaf, wanted)

    return jax.tree.map(convert, tree, like)


def iterate(
    xp: Any, going: Callable[[Tree], Any], body: Callable[[Tree], Tree], carry: Tree
) -> Tree:
    """`lax.while_loop`, or Python's if `xp` is NumPy."""
    if xp is not np:
        return jax.lax.while_loop(going, lambda old: typed_as(body(old), old), carry)
    while going(carry):
        carry = body(carry)
    return carry


def each(xp: Any, function: Callable[[Any], Tree], stacked: Any) -> Tree:
    """`lax.map`: the function of each row of the pytree `stacked`, one after another."""
    if xp is not np:
        return jax.lax.map(function, stacked)
    rows = (row_of(stacked, index) for index in range(len(jax.tree.leaves(stacked)[0])))
    return jax.tree.map(lambda *parts: np.stack(parts), *map(function, rows))


def fold(xp: Any, body: Callable[[Tree, Any], tuple[Tree, Any]], carry: Tree, stacked: Any) -> Any:
    """`lax.scan`, or Python's loop if `xp` is NumPy."""
    if xp is not np:

        def typed(old: Tree, row: Any) -> tuple[Tree, Any]:
            new, result = body(old, row)
            return typed_as(new, old), result

        return jax.lax.scan(typed, carry, stacked)

    def step(row: Any) -> Any:
        nonlocal carry
        carry, result = body(carry, row)
        return result

    results = each(np, step, stacked)
    return carry, results


def row_of(stacked: Tree, index: Any) -> Tree:
    return jax.tree.map(lambda rows: rows[index], stacked)


def switch(index: Any, branches: Sequence[Callable[[], Tree]], like: Tree) -> Tree:
    if not isinstance(index, jax.Array):
        return branches[index]()
    return jax.lax.switch(index, [lambda one=one: typed_as(one(), like) for one in branches])


def in_turn_on_cpu(function: Function) -> Function:
    """Under `vmap` on a CPU, run the members one after another.

    In step, each would wait for the slowest in every loop and take every branch that any takes,
    and a CPU has no idle lanes to make up for that. Derivatives are those of the function itself.
    """

    @functools.wraps(function)
    def batched(*arrays: Any) -> Any:
        if jax.default_backend() != "cpu":
            return function(*arrays)
        in_turn = jax.custom_jvp(lambda *arrays: sequential_vmap(function)(*arrays))
        in_turn.defjvp(lambda primals, tangents: jax.jvp(precise(function), primals, tangents))
        return in_turn(*arrays)

    return cast(Function, batched)


@custom_vmap
def _anywhere(condition: Bool[Array, ""]) -> Bool[Array, ""]:
    return condition


@_anywhere.def_vmap
def _anywhere_in_batch(_size: int, _batched: Any, condition: Bool[Array, " batch"]) -> Any:
    return _anywhere(condition.any()), False


def run_if(condition: Any, work: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`work()` where the condition holds, else `otherwise`.

    Under `vmap` a plain `lax.cond` always runs both branches. This skips the work unless some
    member of the batch needs it.
    """
    if not isinstance(condition, jax.Array):
        return work() if condition else otherwise
    return jax.lax.cond(
        _anywhere(condition),
        lambda: choose(condition, typed_as(work(), otherwise), otherwise),
        lambda: otherwise,
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def repeat(
    body: Callable[..., Array], carry: Array, count: Int[Array, ""], stacked: Any, shared: Any
) -> Array:
    """`carry = body(carry, row, shared)` for the first `count` rows of the pytree `stacked`.

    A loop of traced length has no reverse mode, and a scan that skips its unused rows is slower.
    This is the one for values, and the other for derivatives.
    """

    def step(index: Array, old: Array) -> Array:
        return body(old, row_of(stacked, index), shared)

    return jax.lax.fori_loop(0, count, step, carry)


@repeat.defjvp
def _repeat_jvp(body: Callable[..., Array], primals: tuple, tangents: tuple) -> tuple:
    carry, count, stacked, shared = primals

    def scan(carry: Array, stacked: Any, shared: Any) -> Array:
        def step(old: Array, row: tuple) -> tuple[Array, None]:
            return jax.lax.cond(
                row[0] < count, lambda: body(old, row[1], shared), lambda: old
            ), None

        indices = jnp.arange(len(jax.tree.leaves(stacked)[0]))
        return jax.lax.scan(step, carry, (indices, stacked))[0]

    return jax.jvp(precise(scan), (carry, stacked, shared), (tangents[0], *tangents[2:]))
