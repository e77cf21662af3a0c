import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps, PngImagePlugin

from bssjax.io import read
from bssjax.io._write import targets, write

PIXELS = np.random.default_rng(0).integers(0, 256, size=(6, 9, 3), dtype=np.uint8)
DEEP = PIXELS.astype(np.uint16) * 251
GREY, COLOUR = PIXELS[..., 0], Image.fromarray(PIXELS)
SAVED = {
    "colour.png": (COLOUR.save, PIXELS),
    "alpha.png": (COLOUR.convert("RGBA").save, PIXELS),
    "palette.png": (COLOUR.quantize().save, np.asarray(COLOUR.quantize().convert("RGB"))),
    "grey as colour.png": (Image.fromarray(GREY).convert("RGB").save, GREY),
    "one bit.png": (Image.fromarray(GREY > 99).save, 255 * (GREY > 99)),
    "deep grey.png": (Image.fromarray(DEEP[..., 0]).save, DEEP[..., 0]),
    "deep.png": (lambda path: path.write_bytes(imagecodecs.png_encode(DEEP)), DEEP),
    "lzw.tif": (lambda path: COLOUR.convert("RGBA").save(path, compression="tiff_lzw"), PIXELS),
    "float.TIFF": (lambda path: tifffile.imwrite(path, DEEP / 7, photometric="rgb"), DEEP / 7),
    "pages.tif": (
        lambda path: tifffile.imwrite(path, DEEP.transpose(2, 0, 1), photometric="minisblack"),
        DEEP,
    ),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_picture_is_read_and_written_back(tmp_path, name):
    save, expected = SAVED[name]
    save(tmp_path / name)
    like = read(tmp_path / name)
    assert (like.kind, like.image_shape) == ("image", (6, 9))
    assert_array_equal(like.data, expected.reshape(54, -1))
    write(tmp_path / "out", like.data, like.channels, like, cleaned=True)
    _, *pictures = targets(tmp_path / "out", like.channels, like, cleaned=True)
    assert_array_equal(read(pictures).data, like.data)


def test_a_file_a_channel(tmp_path):
    paths = [tmp_path / name for name in ("a.png", "b.tif", "c.png")]
    for j, path in enumerate(paths):
        Image.fromarray(PIXELS[..., j]).save(path)
    recording = read(paths)
    assert_array_equal(recording.data.reshape(*recording.image_shape, -1), PIXELS)
    assert recording.channels == ("a", "b", "c")
    Image.fromarray(GREY.T).save(paths[2])
    with pytest.raises(ValueError, match=r"c\.png is \(9, 6\)"):
        read(paths)


@pytest.mark.parametrize(
    ("name", "top"), [("colour.png", 255), ("pages.tif", 65535), ("float.TIFF", 0)]
)
def test_sources_fill_the_range_beside_their_exact_values(tmp_path, name, top):
    SAVED[name][0](tmp_path / name)
    like, sources = read(tmp_path / name), np.random.default_rng(0).normal(size=(54, 2))
    write(tmp_path / "source", sources, ["0", "1"], like)
    assert_array_equal(np.load(tmp_path / "sources.npy"), sources.reshape(6, 9, 2))
    back = read(sorted(tmp_path.glob(f"source_?.{name.split('.')[1].lower()}"))).data
    if top:
        assert_allclose(back, top * (sources - sources.min(0)) / np.ptp(sources, 0), atol=0.5)
    else:
        assert_array_equal(back, sources)


def test_a_cleaned_picture_is_clipped_with_a_note(tmp_path):
    COLOUR.save(tmp_path / "x.png")
    like = read(tmp_path / "x.png")
    (note,) = write(tmp_path / "out", like.data - 9, like.channels, like, cleaned=True)
    assert f"Clipped {(PIXELS < 9).sum()} values" in note
    assert_array_equal(Image.open(tmp_path / "out.png"), np.maximum(PIXELS, 9) - 9)
    assert_array_equal(np.load(tmp_path / "out.npy"), PIXELS - 9.0)


def picture(path):
    recording = read(path)
    return recording.data.reshape(*recording.image_shape, -1)


def save_pages(path, *pages):
    """Each page is its pixels and its tags, without the description that tifffile would add."""
    with tifffile.TiffWriter(path) as file:
        for pixels, tags in pages:
            file.write(pixels, metadata=None, **tags)
    return path


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_picture_is_turned_upright(tmp_path, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    COLOUR.save(tmp_path / "x.png", exif=exif)
    expected = np.asarray(ImageOps.exif_transpose(Image.open(tmp_path / "x.png")))
    assert_array_equal(picture(tmp_path / "x.png"), expected)
    tifffile.imwrite(tmp_path / "x.tif", PIXELS, extratags=[(274, "H", 1, orientation)])
    assert_array_equal(picture(tmp_path / "x.tif"), expected)


def test_each_page_has_its_own_orientation(tmp_path):
    turned = GREY[::-1, ::-1], {"extratags": [(274, "H", 1, 3)]}
    assert_array_equal(picture(save_pages(tmp_path / "x.tif", (GREY, {}), turned)).T, [GREY.T] * 2)


MAPS = np.random.default_rng(1).integers(0, 2**16, size=(2, 3, 256), dtype=np.uint16)
RGBA = np.dstack([PIXELS, GREY])
PAGES = {
    "white is zero": ([(GREY, {"photometric": "miniswhite"})], 255 - GREY),
    "white is zero in 16 bits": (
        [(DEEP[..., 0], {"photometric": "miniswhite"})],
        65535 - DEEP[..., 0],
    ),
    "white is zero in one bit": ([(GREY > 99, {"photometric": "miniswhite"})], GREY <= 99),
    "palettes": (
        [(GREY, {"photometric": "palette", "colormap": colours}) for colours in MAPS],
        np.dstack([colours.T[GREY] for colours in MAPS]),
    ),
    "alpha": ([(RGBA, {}), (RGBA[::-1], {})], np.dstack([PIXELS, PIXELS[::-1]])),
    "alpha before a band": (
        [(PIXELS, {"photometric": "minisblack", "planarconfig": "contig", "extrasamples": [2, 0]})],
        PIXELS[..., ::2],
    ),
    "planes": ([(PIXELS.transpose(2, 0, 1), {"photometric": "rgb", "planarconfig": 2})], PIXELS),
    "volume": ([(np.stack([GREY] * 2), {"volumetric": True})], np.dstack([GREY] * 2)),
    "signed Lab": (
        [(PIXELS, {"photometric": "cielab"})],
        np.dstack([GREY, PIXELS[..., 1:].astype(np.int8)]),
    ),
    "thumbnail first": ([(PIXELS[:2, :2], {"subfiletype": 1}), (PIXELS, {})], PIXELS),
    "thumbnail last": ([(PIXELS, {}), (PIXELS[::3, ::3], {"subfiletype": 1})], PIXELS),
    "mask": (
        [(PIXELS, {}), (GREY > 99, {"subfiletype": 4, "photometric": "mask"})],
        np.where(GREY[..., None] > 99, PIXELS, np.nan),
    ),
}


@pytest.mark.parametrize("name", PAGES)
def test_the_tags_of_a_tiff_are_honoured(tmp_path, name):
    pages, expected = PAGES[name]
    assert_array_equal(picture(save_pages(tmp_path / "x.tif", *pages)), np.atleast_3d(expected))


def test_two_full_pictures_of_different_sizes_are_refused(tmp_path):
    with pytest.raises(ValueError, match="several sizes"):
        read(save_pages(tmp_path / "x.tif", (PIXELS, {}), (PIXELS[:5, :5], {})))


@pytest.mark.parametrize(
    ("dtype", "mark", "text"),
    [
        ("float32", -9999, "-9999,0"),
        ("float32", np.finfo("float32").min, "-3.40282e+38"),
        ("int16", -9999, "-9999"),
        ("uint16", 65535, "65535"),
    ],
)
def test_no_data_is_missing_and_is_marked_again(tmp_path, dtype, mark, text):
    expected = PIXELS.astype(float)
    expected[0] = expected[1, 1, 1] = np.nan
    stored = np.nan_to_num(expected, nan=mark).astype(dtype)
    tags = {"photometric": "rgb", "extratags": [(42113, "s", 0, text)]}
    like = read(save_pages(tmp_path / "x.tif", (stored, tags)))
    assert_array_equal(like.data, expected.reshape(54, 3))
    write(tmp_path / "out", like.data, like.channels, like, cleaned=True)
    assert_array_equal(picture(tmp_path / "out.tif"), expected)
    assert_allclose(tifffile.imread(tmp_path / "out.tif"), stored, rtol=1e-5)
    write(tmp_path / "source", np.arange(54.0)[:, None], ["0"], like)
    assert_array_equal(np.isnan(read(tmp_path / "source_0.tif").data[:, 0]), np.arange(54) < 9)


def test_missing_pixels_beside_a_png_are_written_to_tiff(tmp_path):
    Image.fromarray(GREY).save(tmp_path / "a.png")
    like = read([tmp_path / "a.png", save_pages(tmp_path / "b.tif", *PAGES["mask"][0])])
    write(tmp_path / "out", like.data, like.channels, like, cleaned=True)
    assert_array_equal(np.isnan(picture(tmp_path / "out_b_red.tif")[..., 0]), GREY <= 99)


@pytest.mark.parametrize(
    ("pixels", "tags", "note"),
    [
        (RGBA, {"photometric": "separated"}, "SEPARATED colours"),
        (PIXELS, {"photometric": "ycbcr", "subsampling": (1, 1)}, "YCBCR colours"),
        (RGBA, {"extrasamples": [1]}, "premultiplied alpha"),
        (RGBA * np.uint8([1, 1, 1, 0]), {}, "transparent"),
        (GREY, {"extratags": [(42112, "s", 0, '<Item role="scale">2</Item>')]}, "GDAL scale"),
        (GREY, {"description": "ImageJ=1.54\ncf=0\nc0=-9\nc1=1\n"}, "ImageJ calibration"),
        (GREY, {"extratags": [(301, "H", 256, tuple(range(256)))]}, "TransferFunction"),
    ],
)
def test_a_tag_that_is_not_honoured_is_named(tmp_path, pixels, tags, note):
    assert note in " ".join(read(save_pages(tmp_path / "x.tif", (pixels, tags))).notes)


def test_a_chunk_that_is_not_honoured_is_named(tmp_path):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", (45455).to_bytes(4))
    COLOUR.save(tmp_path / "x.png", pnginfo=chunks, transparency=(0, 0, 0))
    recording = read(tmp_path / "x.png")
    assert_array_equal(recording.data, PIXELS.reshape(54, 3))
    assert "gAMA, tRNS." in " ".join(recording.notes)
