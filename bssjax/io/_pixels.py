"""From a PNG or TIFF file to the pictures that a viewer would show of it."""

import re
from itertools import repeat
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from bssjax._runtime.optional import require
from bssjax.io._messages import count, listing, parsing

RGB = ("red", "green", "blue")
ORIENTATION, NO_DATA = 274, 42113  # TIFF's numbers for these tags, of which EXIF shares the first
# These say how the stored values are to be shown, or what quantity they stand for.
TIFF_TAGS = ("TransferFunction", "GrayResponseCurve", "InterColorProfile")
PNG_CHUNKS = ("gAMA", "sRGB", "iCCP", "cICP", "pCAL", "sBIT", "tRNS")


class Page(NamedTuple):
    values: Float[np.ndarray, "H W k"]  # upright, and NaN where missing
    names: list[str]
    dtype: np.dtype  # as stored
    no_data: float | None = None


def read_png(path: Path, notes: list[str]) -> list[Page]:
    stored = path.read_bytes()
    pillow = require("PIL.Image", "Reading PNG")
    with parsing("PNG"), pillow.open(path, formats=["PNG"]) as picture:
        if getattr(picture, "n_frames", 1) > 1:
            raise ValueError("it is animated. Save a file for each frame")
        # Pillow keeps only the upper 8 of 16 bits, unless the picture is plain grey.
        if stored[24] == 16 and stored[25]:
            pixels = require("imagecodecs", "Reading PNG with 16 bits a colour").png_decode(stored)
        else:
            mode = {"P": "RGBA" if "transparency" in picture.info else "RGB", "1": "L"}
            pixels = np.asarray(picture.convert(mode.get(picture.mode, picture.mode)))
        pixels = _upright(np.atleast_3d(pixels), picture.getexif().get(ORIENTATION, 1), notes)
    head = stored.partition(b"IDAT")[0]
    notes += _as_stored([chunk for chunk in PNG_CHUNKS if chunk.encode() in head])
    names = [*(RGB if pixels.shape[2] > 2 else ["grey"]), "alpha"][: pixels.shape[2]]
    return [Page(_floats(pixels), names, pixels.dtype)]


def read_tiff(path: Path, notes: list[str]) -> list[Page]:
    tifffile = require("tifffile", "Reading TIFF")
    with parsing("TIFF"), tifffile.TiffFile(path) as file:
        full = [series for series in file.series if not series.keyframe.is_reduced] or file.series
        if small := len(file.series) - len(full):
            notes.append(f"Set aside {count(small, 'thumbnail')}.")
        pages = [page for series in full for page in _pages(series)]
        if len({pixels.shape[:2] for _, pixels in pages}) > 1:
            raise ValueError("it holds pictures of several sizes. Save the one to separate alone")
        masks = [pixels[..., 0] == 0 for tags, pixels in pages if _is_mask(tags)]
        pages = [page for page in pages if not _is_mask(page[0])] or pages
        if len(masks) != len(pages):
            masks = [np.any(masks, axis=0)] * len(pages)
        if "cf" in (file.imagej_metadata or {}):
            notes += _as_stored(["ImageJ calibration"])
        return [_shown(*page, mask, notes) for page, mask in zip(pages, masks, strict=True)]


def _is_mask(page: Any) -> bool:
    return page.is_mask or page.photometric.name == "MASK"


def _pages(series: Any) -> list[tuple[Any, np.ndarray]]:
    """The tags and the pixels (H, W, k) of each picture, whichever axes the series has."""
    first, axes = series.keyframe, series.axes
    pixels = np.moveaxis(series.asarray(), (axes.index("Y"), axes.index("X")), (0, 1))
    pixels = pixels.reshape(*pixels.shape[:2], -1, first.samplesperpixel)
    # A stack that describes itself, as ImageJ's does, has its tags on the first page.
    own = series.kind in ("generic", "uniform") and len(series.pages) == pixels.shape[2]
    tags = (page.aspage() for page in series.pages) if own else repeat(first)
    return list(zip(tags, np.moveaxis(pixels, 2, 0), strict=False))


def _shown(page: Any, pixels: np.ndarray, masked: np.ndarray, notes: list[str]) -> Page:
    colours, missing = page.photometric.name, masked[..., None]
    text = page.tags.valueof(NO_DATA, "").replace(",", ".")  # some writers follow the locale
    no_data = float(text) if text else None
    if no_data is not None:
        # The end of float32's range is often written with too few digits to match.
        missing = missing | np.isclose(pixels, no_data, 1e-5 * (abs(no_data) > 1e38), 0)
    if colours == "PALETTE":
        pixels = np.dstack([page.colormap.T[pixels[..., 0].astype(int)], pixels[..., 1:]])
        missing = missing[..., :1]
    values = np.where(missing, np.nan, _floats(pixels))
    if colours == "MINISWHITE":
        black = 2**page.bitspersample - 1 if pixels.dtype.kind in "ub" else 0
        values[..., 0] = black - values[..., 0]
    elif colours == "CIELAB" and pixels.dtype.kind == "u":
        values[..., 1:3] -= 2.0**page.bitspersample * (pixels[..., 1:3] >> page.bitspersample - 1)

    # Only JPEG's decoder turns YCbCr into RGB.
    decoded = colours == "YCBCR" and "JPEG" in page.compression.name
    is_rgb = decoded or colours in ("RGB", "PALETTE")
    extras = ["alpha" if kind else "" for kind in page.extrasamples]
    names = [*(RGB if is_rgb else ["grey"])]
    names += [""] * (values.shape[2] - len(names) - len(extras)) + extras
    unused = [name for name in TIFF_TAGS if name in page.tags]
    unused += [f"{colours} colours"] * (not is_rgb and not colours.startswith("MINIS"))
    unused += ["premultiplied alpha"] * (1 in page.extrasamples)
    scaled = re.search('role="(scale|offset)"', page.tags.valueof("GDAL_METADATA", ""))
    notes += _as_stored(unused + ["GDAL scale and offset"] * bool(scaled))
    values = _upright(values, page.tags.valueof(ORIENTATION, 1), notes)
    return Page(
        values, names, np.dtype(np.uint8) if pixels.dtype == bool else pixels.dtype, no_data
    )


def _floats(pixels: np.ndarray) -> np.ndarray:
    if pixels.dtype.kind not in "fiub":
        raise ValueError(f"its pixels are {pixels.dtype} values. Save them as NPY")
    return pixels.astype(np.float32 if pixels.dtype == np.float32 else float)


def _upright(pixels: np.ndarray, orientation: int, notes: list[str]) -> np.ndarray:
    if orientation not in range(2, 9):
        return pixels
    notes.append("Turned the picture as its orientation tag says.")
    pixels = pixels.swapaxes(0, 1) if orientation > 4 else pixels
    return np.flip(pixels, [(), (1,), (0, 1), (0,)][(orientation - 1) % 4])


def _as_stored(unused: list[str]) -> list[str]:
    return [f"The values are as stored, without regard to: {listing(unused)}."] * bool(unused)
