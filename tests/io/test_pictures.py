import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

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
