"""The pure programs that `separate` compiles. Each sees one frame length."""

import jax
from jaxtyping import Array, Complex, Int, UInt

from bssjax.convolutive._fit import Fit, fit
from bssjax.convolutive._room import Room, principal_axes
from bssjax.convolutive._start import for_recording, from_parts, split

# From an even share, the variances of a new recording need more steps than those of a start.
_FILTER_STEPS = 16


def first_parts(
    key: UInt[Array, "2"], spectra: Complex[Array, "bins frames m"], *, n: int
) -> tuple[Complex[Array, "bins frames m n"], Complex[Array, "bins frames m"]]:
    return split(jax.random.wrap_key_data(key), spectra, principal_axes(spectra), n)


def fit_parts(
    spectra: Complex[Array, "bins frames m"],
    images: Complex[Array, "bins frames m n"],
    noise: Complex[Array, "bins rows m"],
) -> Fit:
    """A fit that starts from a guess at the sources and the noise."""
    images *= (spectra != 0).any(2)[..., None, None]  # where x is silent, so are they
    return fit(from_parts(spectra, principal_axes(spectra), images, noise), spectra)


def filter_piece(
    room: Room, spectra: Complex[Array, "bins frames m"]
) -> tuple[Complex[Array, "bins frames m n"], Int[Array, ""]]:
    """The images in a new recording of a fitted room, and a status."""
    found = fit(for_recording(room, spectra), spectra, learn_spatial=False, max_iter=_FILTER_STEPS)
    return found.images, found.status
