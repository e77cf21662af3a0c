"""PNG and TIFF pictures, whose pixels are the samples, row by row."""

from pathlib import Path

import numpy as np

from bssjax._runtime.optional import require
from bssjax.io._messages import count, listing, parsing
from bssjax.io._recording import Contents, Layout, Recording

RGB = ("red", "green", "blue")
OPACITY = "opacity, not a signal"


def read_picture(path: Path) -> Contents:
    suffix = path.suffix.lower()
    pixels, names = _read_png(path) if suffix == ".png" else _read_tiff(path)
    if pixels.dtype.kind not in "fiub":
        raise ValueError(f"The pixels are {pixels.dtype} values. Save them as NPY.")
    pixels = pixels.astype(np.uint8) if pixels.dtype.kind == "b" else pixels
    height, width = pixels.shape[:2]
    data = pixels.reshape(height * width, -1)
    data = data.astype(np.float32 if data.dtype == np.float32 else float)
    notes = [f"The samples are the pixels of a picture {width} wide and {height} high."]
    if tuple(names[:3]) == RGB and (data[:, :2] == data[:, 2:3]).all():
        data, names = data[:, 2:], ["grey", *names[3:]]
        notes.append(f"The colours of {path.name} are equal, and were read as one channel.")
    contents = Contents(data, "image", names, notes=notes, image_shape=(height, width))
    contents.aside = {j: OPACITY for j, name in enumerate(names) if name == "alpha"}
    contents.layout = Layout(picture=(suffix, pixels.dtype.name))
    return contents


def _read_png(path: Path) -> tuple[np.ndarray, list[str]]:
    with open(path, "rb") as file:
        start = file.read(26)
    # Pillow keeps only the upper 8 of 16 bits, unless the picture is plain grey.
    if start.startswith(b"\x89PNG") and start[24:25] == b"\x10" and start[25:] != b"\0":
        codecs = require("imagecodecs", "Reading PNG with 16 bits a colour")
        with parsing("PNG"):
            pixels = codecs.png_decode(path.read_bytes())
    else:
        pillow = require("PIL.Image", "Reading PNG")
        with parsing("PNG"), pillow.open(path, formats=["PNG"]) as picture:
            if getattr(picture, "n_frames", 1) > 1:
                raise ValueError("it is animated. Save a file for each frame")
            mode = {"P": "RGBA" if "transparency" in picture.info else "RGB", "1": "L"}
            pixels = np.asarray(picture.convert(mode.get(picture.mode, picture.mode)))
    depth = np.atleast_3d(pixels).shape[2]
    return pixels, [*(RGB if depth > 2 else ["grey"]), "alpha"][:depth]


def _read_tiff(path: Path) -> tuple[np.ndarray, list[str]]:
    tifffile = require("tifffile", "Reading TIFF")
    with parsing("TIFF"), tifffile.TiffFile(path) as file:
        series, page = file.series[0], file.pages[0]
        if len({each.shape for each in file.series}) > 1:
            raise ValueError("it holds pictures of several sizes. Save the one to separate alone")
        pixels, axes = np.stack([each.asarray() for each in file.series]), "I" + series.axes
        if page.photometric.name == "PALETTE" and pixels.size == page.size:
            pixels, axes = page.colormap.T[pixels], axes + "S"
        coloured = page.photometric.name in ("RGB", "PALETTE", "YCBCR")
        alpha = bool(page.extrasamples) and page.extrasamples[-1] > 0
    # Pages, planes and colours are all channels.
    pixels = np.moveaxis(pixels, (axes.index("Y"), axes.index("X")), (0, 1))
    pixels = pixels.reshape(*pixels.shape[:2], -1)
    names = [*(RGB if coloured else ["grey"]), *["alpha"] * alpha]
    return pixels, names if len(names) == pixels.shape[2] else [""] * pixels.shape[2]


def join_pictures(paths: list[Path], parts: list[Contents]) -> Contents:
    files = list(zip(paths, parts, strict=True))
    if len({part.image_shape for part in parts}) > 1:
        sizes = listing(f"{path.name} is {part.image_shape}" for path, part in files)
        raise ValueError(f"The pictures differ in (height, width): {sizes}. Crop them to one size.")
    notes = [f"Joined {count(len(paths), 'file')}: {listing(path.name for path in paths)}."]
    notes += dict.fromkeys(note for part in parts for note in part.notes)
    names: list[str] = []
    aside: dict[int, str] = {}
    for path, part in files:
        aside |= {len(names) + j: reason for j, reason in part.aside.items()}
        for j, name in enumerate(part.names or ()):
            names.append(path.stem if name == "grey" else f"{path.stem}_{name or f'ch{j}'}")
    data = np.hstack([part.data for part in parts])
    deepest = max(parts, key=lambda part: np.dtype(part.layout.picture[1]).itemsize)
    contents = Contents(data, "image", names, notes=notes, aside=aside, layout=deepest.layout)
    contents.image_shape = deepest.image_shape
    return contents


def write_pictures(
    paths: list[Path], values: np.ndarray, like: Recording, cleaned: bool
) -> list[str]:
    """The exact values (H, W, k) to the first path, and pictures of them to the others."""
    values = values.reshape(*(like.image_shape or ()), -1)
    np.save(paths[0], values)
    suffix, dtype = like._layout.picture[0], np.dtype(like._layout.picture[1])
    notes = []
    if dtype.kind != "f":
        limits = np.iinfo(dtype)
        values = values.astype(float)
        if not cleaned:
            low, high = values.min(axis=(0, 1)), values.max(axis=(0, 1))
            share = (values - low) / np.where(high > low, high - low, 1)
            values = limits.min + share * (limits.max - limits.min)
        values = np.round(np.nan_to_num(values))
        if beyond := np.count_nonzero((values < limits.min) | (values > limits.max)):
            notes.append(
                f"Clipped {count(int(beyond), 'value')}, which {paths[0].name} has in full."
            )
        values = values.clip(limits.min, limits.max)
    for path, part in zip(paths[1:], np.dsplit(values, len(paths) - 1), strict=True):
        coloured = part.shape[2] > 1
        pixels = np.ascontiguousarray(part if coloured else part[..., 0], dtype)
        if suffix != ".png":
            kind = "rgb" if coloured else "minisblack"
            require("tifffile", "Writing TIFF").imwrite(path, pixels, photometric=kind)
        elif coloured and dtype.itemsize > 1:
            path.write_bytes(require("imagecodecs", "Writing this PNG").png_encode(pixels))
        else:
            require("PIL.Image", "Writing PNG").fromarray(pixels).save(path)
    return notes
