"""Small Hermitian matrices, one for each frame, in real arithmetic.

H is packed as the real matrix Re H + Im H. Its symmetric part is Re H and the rest is Im H, so
nothing is lost, sums stay sums, and tr(G H) is the sum of the packed entries' products. Time is
the last axis, along which a processor works on many frames at once: LAPACK would take them one
by one.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

Packed = Float[Array, "m m T"]
Parts = tuple[Float[Array, "m T"], Float[Array, "m T"]]  # real and imaginary


def pack(matrices: Complex[Array, "..."]) -> Float[Array, "..."]:
    return matrices.real + matrices.imag


def unpack(packed: Float[Array, "... m m"]) -> Complex[Array, "... m m"]:
    return jax.lax.complex(packed + packed.mT, packed - packed.mT) / 2


def outer(x: Parts) -> Packed:
    """x x'."""
    real, imag = x
    return (real + imag)[:, None] * real[None] + (imag - real)[:, None] * imag[None]


def times(packed: Packed, x: Parts) -> Parts:
    """H x."""
    plus, minus = (x[0] + x[1]) / 2, (x[0] - x[1]) / 2
    columns = [(packed[:, k], packed[k], plus[k, None], minus[k, None]) for k in range(len(packed))]
    real = sum(column * minus + row * plus for column, row, plus, minus in columns)
    imag = sum(column * plus - row * minus for column, row, plus, minus in columns)
    return real, imag  # type: ignore[return-value]


def invert(packed: Packed) -> tuple[Packed, Float[Array, " T"]]:
    """The inverse and the log-determinant of positive definite matrices, by the sweep operator.

    Each sweep pivots on the first row and moves it to the end, so that all sweeps are one program.
    """

    def sweep(_: int, carry: tuple[Packed, Array]) -> tuple[Packed, Array]:
        old, log_det = carry
        pivot = old[:1, 0]
        column = jnp.concatenate([old[1:, 0], -jnp.ones_like(pivot)])
        row = jnp.concatenate([old[0, 1:], -jnp.ones_like(pivot)])
        real, imag = (column + row) * (0.5 / pivot), (column - row) * (0.5 / pivot)
        rest = jnp.pad(old[1:, 1:], ((0, 1), (0, 1), (0, 0)))
        new = rest - (column[:, None] * real[None] - row[:, None] * imag[None])
        return new, log_det + jnp.log(pivot[0])

    swept, log_det = jax.lax.fori_loop(0, len(packed), sweep, (packed, 0 * packed[0, 0]))
    return -swept, log_det
