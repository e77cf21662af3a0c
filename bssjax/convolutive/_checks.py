"""What the package asks of its arguments."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from bssjax._model.algebra import namespace
from bssjax._model.checks import check_count, numeric_array, working_dtype
from bssjax._runtime.tracing import is_traced

# Far more than any array that this suits. More columns than this are a transposed recording.
_MOST_MICROPHONES = 64
_MOST_SOURCES = 16
_LEAST_RATE = 1000


def check_spectra(spectra: Any) -> Complex[Array, "bins frames m"]:
    spectra = numeric_array("spectra", spectra)
    if spectra.ndim != 3 or not jnp.iscomplexobj(spectra) or len(spectra) < 2 or not spectra.size:
        raise ValueError(
            "spectra must be complex and (bins, frames, microphones), as from stft, not "
            f"{spectra.dtype} and {spectra.shape}"
        )
    _check_microphones(spectra.shape[2], "put the microphones last")
    if not is_traced(spectra) and not namespace(spectra).isfinite(spectra).all():
        raise ValueError("spectra hold NaN or infinity. A missing coefficient is 0")
    return jnp.asarray(spectra, working_dtype(spectra))


def check_variances(variances: Any, spectra: Array, n: int) -> Float[Array, "bins frames n"]:
    variances = numeric_array("variances", variances)
    if np.shape(variances) != (shape := (*spectra.shape[:2], n)):
        raise ValueError(f"variances must have shape {shape}, not {np.shape(variances)}")
    if jnp.iscomplexobj(variances) or not (is_traced(variances) or (variances >= 0).all()):
        raise ValueError("variances must be real, and neither negative nor NaN")
    return jnp.asarray(variances, jnp.finfo(spectra.dtype).dtype)


def check_sound(x: Any) -> Any:
    """x (T, m). Whatever has a NumPy type and gives slices of rows is left where it is."""
    if np.ma.isMaskedArray(x):
        x = x.filled(0)
    if isinstance(x, jax.Array | np.matrix) or not isinstance(getattr(x, "dtype", 0), np.dtype):
        x = np.asarray(x)
    if x.dtype.kind not in "iuf":
        raise ValueError(f"x must hold real samples of sound, not {x.dtype}")
    if len(x.shape) not in (1, 2) or not x.shape[0]:
        raise ValueError(f"x must be (samples, microphones), and not empty, but is {x.shape}")
    _check_microphones(x.shape[1] if len(x.shape) == 2 else 1, "transpose it (x.T)")
    return x


def check_n_sources(n_sources: Any) -> int:
    if (n := check_count("n_sources", n_sources)) > _MOST_SOURCES:
        raise ValueError(
            f"n_sources can be at most {_MOST_SOURCES} in a room, not {n}. The arguments are x, "
            "n_sources and sample_rate, in that order"
        )
    return n


def check_rate(sample_rate: Any) -> float:
    rate = sample_rate.item() if isinstance(sample_rate, np.ndarray) else sample_rate
    if not isinstance(rate, numbers.Real) or not _LEAST_RATE <= float(rate) < np.inf:
        raise ValueError(f"sample_rate must be in Hz, and at least {_LEAST_RATE}, not {rate!r}")
    return float(rate)


def _check_microphones(count: int, advice: str) -> None:
    if count < 2:
        raise ValueError(
            "sources in a room are told apart by their directions, which takes at least 2 "
            f"microphones, and this recording has {count}"
        )
    if count > _MOST_MICROPHONES:
        raise ValueError(f"this recording seems to have {count} microphones: {advice}")
