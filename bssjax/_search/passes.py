"""Passes over a recording, a chunk at a time, shared among cores or devices.

Chunks have one shape, so one program serves a recording of any length, in memory or in a file.
Their sums are added on the host, in order and in float64.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from bssjax._inference.engines import Engine
from bssjax._inference.samples import Samples, block_size
from bssjax._model.algebra import cast, real_dtype, widest
from bssjax._recording.prepared import Prepared
from bssjax._runtime import programs
from bssjax._runtime.threads import Pool

# A CPU's share of a pass: at least this many numbers of work, in at most this many parts a chunk.
_LEAST_WORK, _MOST_PARTS = 2**18, 8
# The numbers in a chunk, on a CPU and on an accelerator; and its fewest rows.
_CPU_CHUNK, _ACCELERATOR_CHUNK, _FEWEST_ROWS = 2**20, 2**23, 2**12
# A CPU's block stays in its cache: this many rows, or at most half if each is wider than this.
_CPU_BLOCK, _WIDE = 1024, 256
_ACCELERATOR_BLOCKS = _FEWEST_ROWS, 2**15, 2**18


def is_cpu(device: Any) -> bool:
    return bool(device.platform == "cpu")


def _chunk_size(n_channels: int, device: Any) -> int:
    numbers = _CPU_CHUNK if is_cpu(device) else _ACCELERATOR_CHUNK
    return max(2 ** int(math.log2(numbers / n_channels)), _FEWEST_ROWS)


def block_rows(width: int, count: int, device: Any) -> int:
    """The block for work on `count` rows. An accelerator has three sizes, so that a pass over few
    rows does not pay for the largest."""
    if is_cpu(device):
        return _CPU_BLOCK if width <= _WIDE else min(block_size(width, "cpu"), _CPU_BLOCK // 2)
    return min(
        block_size(width, "gpu"),
        max(size for size in _ACCELERATOR_BLOCKS if size <= max(count, _FEWEST_ROWS)),
    )


@programs.on_every_pass
def sum_samples(tables: Any, samples: Samples, engine: Engine) -> Any:
    return engine.sum(tables, samples)


class Passes:
    """Chunk i lives on device i modulo their number, from the first pass that reaches it."""

    def __init__(self, data: Prepared, devices: list[Any]) -> None:
        self.data, self.devices = data, devices
        self._size = _chunk_size(data.rows.shape[1], devices[0])
        self._chunks: dict[int, jax.Array] = {}
        n_threads = max(len(devices), programs.count_cores() if is_cpu(devices[0]) else 2)
        self._pool = Pool(n_threads)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        self._chunks.clear()

    def plan(
        self, engine: Engine, tables: Any, width: int, count: int
    ) -> tuple[Callable[[Any], Any], Any]:
        """The function from an engine's tables to its sums over the first `count` samples,
        and the shapes of those sums. `tables` need only have the right shapes."""
        data = self.data
        streams = count == data.total and data.streams
        n_rows = len(data.x) if streams else min(count, data.count)
        block = block_rows(width, n_rows, self.devices[0])
        parts = list(self._parts(n_rows, block, 0 if streams else width))
        like = jax.ShapeDtypeStruct((self._size, data.rows.shape[1]), data.dtype)
        samples: Any = Samples(like, rows=parts[0][1], block_size=block)  # type: ignore[arg-type]
        devices = self.devices[: parts[-1][0] + 1]
        summers = [
            programs.load(one, sum_samples, tables, samples, engine=engine) for one in devices
        ]
        wide = real_dtype(data.dtype).itemsize == 8
        if not streams:
            for index, _ in parts:
                self._place(index)

        def one_pass(tables: Any) -> Any:
            copies = [tables] + [jax.device_put(tables, device) for device in devices[1:]]

            def one_part(part: tuple[int, Any]) -> list[np.ndarray]:
                (index, rows), turn = part, part[0] % len(devices)
                with jax.enable_x64(wide):  # a setting of the caller's thread alone
                    chunk, rows = self._read(index) if streams else (self._chunks[index], rows)
                    sums = summers[turn](copies[turn], Samples(chunk, rows=rows, block_size=block))
                return [np.asarray(leaf, widest(leaf)) for leaf in jax.tree.leaves(sums)]

            results = (self._pool.map if len(parts) > 1 else map)(one_part, parts)
            total = next(results)
            for more in results:
                total = [old + new for old, new in zip(total, more, strict=True)]
            return cast(layout.unflatten(total), data.dtype)

        layout: Any = jax.tree.structure(summers[0].shapes)
        return one_pass, summers[0].shapes

    def _parts(self, n_rows: int, block: int, width: int) -> Iterator[tuple[int, np.ndarray]]:
        """A chunk and a range of its rows. They do not depend on the cores, nor does the sum."""
        for index, first in enumerate(range(0, n_rows, self._size)):
            length = min(n_rows - first, self._size)
            n_parts = 1
            if is_cpu(self.devices[0]) and length * width >= _LEAST_WORK / 2:
                n_parts = min(2 * max(length * width // (16 * _LEAST_WORK), 1), _MOST_PARTS)
            stride = block * math.ceil(length / n_parts / block)
            for start in range(0, length, stride):
                yield index, np.array([start, min(start + stride, length)], np.int32)

    def _padded(self, rows: np.ndarray) -> np.ndarray:
        chunk = np.zeros((self._size, rows.shape[1]), rows.dtype)
        chunk[: len(rows)] = rows
        return chunk

    def _place(self, index: int) -> None:
        if index not in self._chunks:
            rows = self._padded(self.data.rows[index * self._size : (index + 1) * self._size])
            self._chunks[index] = jax.device_put(rows, self.devices[index % len(self.devices)])

    def _read(self, index: int) -> tuple[Any, Any]:
        rows = self.data.read(index * self._size, (index + 1) * self._size)
        return self._padded(rows), np.array([0, len(rows)], np.int32)
