"""Where the structure's passes run: inside the caller's trace, or as programs that are kept."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from bssjax._inference.samples import Samples
from bssjax._runtime import programs
from bssjax._search.passes import block_rows
from bssjax._search.reduced import in_pieces, piece
from bssjax._structure import run


class Traced:
    def call(self, function: Callable[..., Any], *arrays: Any) -> Any:
        return function(*arrays)

    def expect(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """Say that such a call will come, so that it can compile meanwhile."""

    def map(self, function: Callable[..., Any], width: int, given: Any, x: Any, *rest: Any) -> Any:
        """`function(given, samples, *rest)`, where `width` numbers serve each row."""
        return function(given, Samples(x), *rest)

    def hold(self, rows: Any) -> Any:
        """A pytree of arrays (S, ...), for many calls."""
        return jax.tree.map(jax.numpy.asarray, rows)

    def samples(self, x: Any, weights: Any) -> Samples:
        return Samples(x, weights)

    def frozen(self, arrays: Any) -> Any:
        return jax.lax.stop_gradient(arrays)

    def with_derivative(self, ended: run.Ended, *problem: Any) -> Any:
        return run.with_derivative(ended, *problem)


@dataclass(frozen=True)
class OnHost(Traced):
    """NumPy arrays in and out. Rows are held in arrays of one `capacity`, so that no program
    depends on the recording's exact length or on the frames'."""

    device: Any
    dtype: np.dtype
    capacity: int = 0

    def call(self, function: Callable[..., Any], *arrays: Any) -> Any:
        arrays = self._cast(arrays)
        return jax.device_get(programs.load(self.device, function, *arrays)(*arrays))

    def expect(self, function: Callable[..., Any], *arrays: Any) -> Any:
        return programs.load(self.device, function, *self._cast(arrays)).shapes

    def map(self, function: Callable[..., Any], width: int, given: Any, x: Any, *rest: Any) -> Any:
        given, like = self._cast(given), piece(self.device, width, x.shape[1], self.dtype)
        others = jax.tree.map(
            lambda one: jax.ShapeDtypeStruct((like.x.shape[0], *one.shape[1:]), self.dtype), rest
        )
        program = programs.load(self.device, function, given, like, *others)
        return in_pieces(program, like, given, x, *rest)

    def hold(self, rows: Any) -> Any:
        def padded(values: np.ndarray) -> jax.Array:
            room = np.zeros((self.capacity, *values.shape[1:]), self._cast(values[:0]).dtype)
            room[: len(values)] = values
            return jax.device_put(room, self.device)

        return jax.tree.map(padded, rows)

    def samples(self, x: Any, weights: Any) -> Samples:
        return Samples(x, weights, block_size=block_rows(x.shape[1] ** 2, len(x), self.device))

    def frozen(self, arrays: Any) -> Any:
        return arrays

    def with_derivative(self, ended: run.Ended, *problem: Any) -> Any:
        return ended.parameters

    def _cast(self, tree: Any) -> Any:
        def of_leaf(leaf: Any) -> Any:
            if isinstance(leaf, jax.Array | jax.ShapeDtypeStruct):
                return leaf
            return np.asarray(leaf, np.int32 if np.asarray(leaf).dtype.kind == "i" else self.dtype)

        return jax.tree.map(of_leaf, tree)
