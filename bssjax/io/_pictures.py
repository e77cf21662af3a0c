"""PNG and TIFF pictures, whose pixels are the samples, row by row."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bssjax._runtime.optional import require
from bssjax.io._messages import count, listing
from bssjax.io._pixels import NO_DATA, RGB, read_png, read_tiff
from bssjax.io._recording import Contents, Layout, Recording


def read_picture(path: Path) -> Contents:
    suffix, notes = path.suffix.lower(), list[str]()
    pages = (read_png if suffix == ".png" else read_tiff)(path, notes)
    height, width = pages[0].values.shape[:2]
    notes.insert(0, f"The samples are the pixels of a picture {width} wide and {height} high.")
    layers, names = [], []
    for values, own, *_ in pages:
        if tuple(own[:3]) == RGB and np.array_equal(values[..., :2], values[..., 1:3], True):
            values, own = values[..., 2:], ["grey", *own[3:]]
            notes.append(f"The colours of {path.name} are equal, and were read as one channel.")
        layers.append(values)
        names += own
    data = np.dstack(layers).reshape(height * width, -1)
    aside = {j: "opacity, not a signal" for j, name in enumerate(names) if name == "alpha"}
    if (data[:, list(aside)] == 0).any():
        notes.append("Some pixels are transparent, and were read like the others.")
    if len(pages) > 1 or "" in names:
        names = [""] * len(names)
    deepest = max(pages, key=lambda page: page.dtype.itemsize)
    layout = Layout(picture=(suffix, deepest.dtype.name), no_data=deepest.no_data)
    contents = Contents(data, "image", names, notes=[*dict.fromkeys(notes)], aside=aside)
    return replace(contents, image_shape=(height, width), layout=layout)


def join_pictures(paths: list[Path], parts: list[Contents]) -> Contents:
    files = list(zip(paths, parts, strict=True))
    if len({part.image_shape for part in parts}) > 1:
        sizes = listing(f"{path.name} is {part.image_shape}" for path, part in files)
        raise ValueError(f"The pictures differ in (height, width): {sizes}. Crop them to one size.")
    names: list[str] = []
    aside: dict[int, str] = {}
    for path, part in files:
        aside |= {len(names) + j: reason for j, reason in part.aside.items()}
        for j, name in enumerate(part.names or ()):
            names.append(path.stem if name == "grey" else f"{path.stem}_{name or f'ch{j}'}")
    data = np.hstack([part.data for part in parts])
    deepest = max(parts, key=lambda part: np.dtype(part.layout.picture[1]).itemsize)
    if deepest.layout.picture[0] == ".png" and np.isnan(data).any():
        # PNG has no mark for a missing value.
        deepest.layout = Layout(picture=(".tif", deepest.layout.picture[1]))
    return replace(deepest, data=data, names=names, aside=aside, notes=[])


def write_pictures(
    paths: list[Path], values: np.ndarray, like: Recording, cleaned: bool
) -> list[str]:
    """The exact values (H, W, k) to the first path, and pictures of them to the others."""
    values = values.reshape(*(like.image_shape or ()), -1)
    np.save(paths[0], values)
    suffix, dtype = like._layout.picture[0], np.dtype(like._layout.picture[1])
    unseen = np.isnan(like.data).all(axis=1).reshape(*values.shape[:2], 1)
    values = np.where(unseen, np.nan, values.astype(float))
    missing, notes = np.isnan(values), []
    mark = np.nan if like._layout.no_data is None else like._layout.no_data
    if dtype.kind != "f":
        limits = np.iinfo(dtype)
        mark = int(mark if limits.min <= mark <= limits.max else limits.min)
        if not cleaned:
            low, high = np.nanmin(values, axis=(0, 1)), np.nanmax(values, axis=(0, 1))
            share = (values - low) / np.where(high > low, high - low, 1)
            values = limits.min + share * (limits.max - limits.min)
        values = np.round(values)
        if beyond := np.count_nonzero((values < limits.min) | (values > limits.max)):
            notes.append(
                f"Clipped {count(int(beyond), 'value')}, which {paths[0].name} has in full."
            )
        values = values.clip(limits.min, limits.max)
        if missing.any():
            values[values == mark] += 1 if mark < limits.max else -1
    values[missing] = mark
    tags = [(NO_DATA, "s", 0, str(mark), True)] if missing.any() else []
    for path, part in zip(paths[1:], np.dsplit(values, len(paths) - 1), strict=True):
        coloured = part.shape[2] > 1
        pixels = np.ascontiguousarray(part if coloured else part[..., 0], dtype)
        if suffix != ".png":
            kind = "rgb" if coloured else "minisblack"
            require("tifffile", "Writing TIFF").imwrite(
                path, pixels, photometric=kind, extratags=tags
            )
        elif coloured and dtype.itemsize > 1:
            path.write_bytes(require("imagecodecs", "Writing this PNG").png_encode(pixels))
        else:
            require("PIL.Image", "Writing PNG").fromarray(pixels).save(path)
    return notes
