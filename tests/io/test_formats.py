import sys

import h5py
import mne
import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat, wavfile

from bssjax.io import read

X = np.random.default_rng(0).uniform(-0.9, 0.9, size=(50, 3))


def test_npy_is_mapped_and_never_copied(tmp_path):
    path = tmp_path / "x.npy"
    np.save(path, np.vstack([np.arange(50) / 100, X.T]))
    with pytest.raises(ValueError, match=r"4 rows and 50 columns.*--transpose"):
        read(path)
    for columns, expected in [(None, X), ([3, 1], X[:, [2, 0]])]:
        recording = read(path, transpose=True, columns=columns)
        assert_array_equal(recording.data, expected)
        assert isinstance(recording.data, np.memmap)
        assert not recording.data.flags.writeable
        assert recording.sample_rate == 100


def test_npz(tmp_path):
    path = tmp_path / "x.npz"
    np.savez(path, x=X, fs=250, channels=["a", "b", "c"], extra=np.array([{}]))
    recording = read(path)
    assert_array_equal(recording.data, X)
    assert (recording.sample_rate, recording.channels) == (250, ("a", "b", "c"))
    with pytest.raises(ValueError, match="Python objects"):
        read(path, variable="extra")
    np.savez(path, left=X[:, 0], right=X[:, 1])
    with pytest.raises(ValueError, match=r"left \(50\), right \(50\).*--variable"):
        read(path)
    assert_array_equal(read(path, variable=["left", "right"]).data, X[:, :2])


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (X.astype(str), "text"),
        (X.astype(object), "Python objects"),
        (np.zeros((9, 3, 2)), "9 x 3 x 2"),
        (np.zeros((0, 3)), "empty"),
    ],
)
def test_npy_that_is_no_recording(tmp_path, array, message):
    np.save(tmp_path / "x.npy", array)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "x.npy")


def test_matlab_struct(tmp_path):
    savemat(tmp_path / "x.mat", {"EEG": {"data": X.T, "srate": 128, "name": "rest"}})
    recording = read(tmp_path / "x.mat", transpose=True)
    assert_array_equal(recording.data, X)
    assert (recording.sample_rate, recording.kind) == (128, "matlab")


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("name", ["x.npy", "x.npz", "x.mat", "hdf5.mat"])
def test_complex_arrays_stay_complex(tmp_path, name, dtype):
    z, time = (X + 1j * X[::-1]).astype(dtype), np.arange(50) / 64
    np.save(tmp_path / "x.npy", np.column_stack([z, time]).astype(dtype))
    np.savez(tmp_path / "x.npz", z=z, t=time)
    savemat(tmp_path / "x.mat", {"z": z, "fs": 64})
    with h5py.File(tmp_path / "hdf5.mat", "w", userblock_size=512) as file:
        file["z"], file["fs"] = np.rec.fromarrays([z.real.T, z.imag.T], names="real,imag"), [[64.0]]
    with open(tmp_path / "hdf5.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    recording = read(tmp_path / name)
    assert_array_equal(recording.data, z, strict=True)
    assert recording.sample_rate == 64


def test_a_real_matrix_is_preferred_to_its_spectrum(tmp_path):
    np.savez(tmp_path / "x.npz", spectrum=np.fft.fft(X, axis=0), x=X)
    assert_array_equal(read(tmp_path / "x.npz").data, X)


@pytest.mark.parametrize("delimiter", ["   ", "\t", ","])
def test_matlab_ascii(tmp_path, delimiter):
    np.savetxt(tmp_path / "x.mat", X, delimiter=delimiter)
    assert_array_equal(read(tmp_path / "x.mat").data, X)


@pytest.mark.parametrize("name", ["x.mat", "x.txt"])
def test_octave_text(tmp_path, name):
    def matrix(name, kind, cell):
        rows = "".join("".join(" " + cell.format(v) for v in row) + "\n" for row in X)
        return f"# name: {name}\n# type: {kind}\n# rows: 50\n# columns: 3\n{rows}\n\n"

    path = tmp_path / name
    text = "# Created by Octave 8.4.0\n" + matrix("x", "matrix", "{}")
    text += "# name: fs\n# type: scalar\n250\n\n\n"
    text += "# name: who\n# type: string\n# elements: 1\n# length: 2\nme\n\n\n"
    path.write_text(text, newline="\r\n")
    assert_array_equal(read(path).data, X)
    assert read(path).sample_rate == 250
    text += matrix("z", "complex matrix", "({},2)")
    path.write_text(text + "# name: n\n# type: int16 matrix\n# ndims: 2\n 3 2\n1\n5\n2\n7\n0\n4\n")
    assert_array_equal(read(path, variable="z").data, X + 2j)
    assert_array_equal(read(path, variable="n").data, [[1, 7], [5, 0], [2, 4]])
    with pytest.raises(ValueError, match=r"x \(50 x 3\), n \(3 x 2\)"):
        read(path)


@pytest.mark.parametrize("cells", [False, True])
def test_names_in_matlab_73(tmp_path, cells):
    def chars(name, *rows):
        file[name] = np.array([[ord(letter) for letter in row] for row in rows], "<u2").T
        file[name].attrs["MATLAB_class"] = np.bytes_("char")
        return file[name].ref

    path, names = tmp_path / "x.mat", ("Fz", "Öhr", "O1")
    with h5py.File(path, "w", userblock_size=512) as file:
        file["x"] = X.T
        if cells:
            cell = [[chars(f"#refs#/{j}", name)] for j, name in enumerate(names)]
            file.create_dataset("labels", data=cell, dtype=h5py.ref_dtype)
        else:
            chars("labels", *(name.ljust(3) for name in names))
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    assert read(path).channels == names


def test_matlab_73(tmp_path, monkeypatch):
    path = tmp_path / "x.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        file["x"], file["Fs"] = X.T, [[500.0]]
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    assert_array_equal(read(path).data, X)
    assert read(path).sample_rate == 500
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match="pip install h5py"):
        read(path)


@pytest.mark.parametrize(
    ("name", "subtype", "tolerance"),
    [("x.flac", "PCM_24", 1e-6), ("x.WAV", "PCM_16", 1e-4), ("x.wav", "ULAW", 0.03)],
)
def test_audio(tmp_path, name, subtype, tolerance):
    soundfile.write(tmp_path / name, X, 8000, subtype)
    recording = read(tmp_path / name)
    assert_allclose(recording.data, X, atol=tolerance)
    assert (recording.sample_rate, recording.kind) == (8000, "audio")


@pytest.mark.parametrize("stated", [0, 80_000])
def test_a_flac_without_its_true_length(tmp_path, stated):
    path, long = tmp_path / "x.flac", np.tile(X, (1400, 1))
    soundfile.write(path, long, 8000)
    stored = path.read_bytes()
    path.write_bytes(stored[:22] + stated.to_bytes(4) + bytes(16) + stored[42:])
    recording = read(path)
    assert_allclose(recording.data, long, atol=1e-4)
    assert ("cut short" in " ".join(recording.notes)) == bool(stated)


@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24"])
def test_a_wav_cut_within_a_frame(tmp_path, monkeypatch, subtype):
    path = tmp_path / "x.wav"
    soundfile.write(path, X, 8000, subtype)
    path.write_bytes(path.read_bytes()[:-4])
    monkeypatch.setitem(sys.modules, "soundfile", None)
    recording = read(path)
    assert_allclose(recording.data, X[:-1], atol=1e-4)
    assert "cut short" in recording.notes[-1]


@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24", "FLOAT", "ULAW"])
@pytest.mark.parametrize(
    ("whole", "samples"), [(8, 0), (0, 0), (36, 0), (2**32 - 1, 2**32 - 1), (72, 36), (0, None)]
)
def test_a_wav_whose_recorder_was_killed(tmp_path, subtype, whole, samples):
    path = tmp_path / "x.wav"
    soundfile.write(path, X, 8000, subtype)
    expected, stored = soundfile.read(path)[0], bytearray(path.read_bytes())
    stored[4:8] = whole.to_bytes(4, "little")
    if samples is not None:
        place = stored.index(b"data") + 4
        stored[place : place + 4] = samples.to_bytes(4, "little")
    path.write_bytes(stored)
    recording = read(path)
    assert_array_equal(recording.data, expected)
    assert "header" in recording.notes[-1]


@pytest.mark.filterwarnings("ignore::scipy.io.wavfile.WavFileWarning")
@pytest.mark.parametrize("tail", [b"LIST\4\0\0\0INFO", b"TAG" + b"x" * 125, bytes(512)])
def test_what_follows_the_samples_of_a_wav_is_no_sound(tmp_path, tail):
    path = tmp_path / "x.wav"
    wavfile.write(path, 8000, X)
    path.write_bytes(path.read_bytes() + tail)
    assert_array_equal(read(path).data, X)


def test_a_file_a_microphone_needs_no_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "soundfile", None)
    paths = [tmp_path / "left.wav", tmp_path / "right.wav"]
    wavfile.write(paths[0], 8000, X[:, 0])
    wavfile.write(paths[1], 8000, X[:45, 1])
    recording = read(paths)
    assert_array_equal(recording.data, X[:45, :2])
    assert recording.channels == ("left", "right")
    assert "cut to the shortest" in recording.notes[-1]
    wavfile.write(paths[1], 16000, X[:, 1])
    with pytest.raises(ValueError, match=r"right\.wav is at 16000 Hz"):
        read(paths)


def test_fif(tmp_path):
    info = mne.create_info(["Fz", "Cz", "STI"], 100, ["eeg", "eeg", "stim"])
    info["bads"] = ["Cz"]
    raw = mne.io.RawArray(X.T, info, verbose="error")
    raw.save(tmp_path / "x.fif.gz", fmt="double", verbose="error")
    recording = read(tmp_path / "x.fif.gz")
    assert_array_equal(recording.data, X[:, :1])
    assert "Set aside Cz: marked as bad." in recording.notes
    assert_array_equal(read(tmp_path / "x.fif.gz", columns=["Fz", "Cz"]).data, X[:, :2])
    epochs = mne.EpochsArray(np.stack([X[:25].T, X[25:].T]), info, verbose="error")
    epochs.save(tmp_path / "x-epo.fif", fmt="double", verbose="error")
    joined = read(tmp_path / "x-epo.fif")
    assert_array_equal(joined.data, X[:, :1])
    (join,) = joined._layout.raw.annotations
    assert (join["onset"], join["description"]) == (0.25, "EDGE boundary")


@pytest.mark.parametrize(
    "suffix",
    [
        *("npy", "npz", "mat", "wav", "flac", "edf", "bdf", "fif", "set", "vhdr", "gdf", "hea"),
        *("xlsx", "parquet", "png", "tif", "gz", "zip"),
    ],
)
def test_a_damaged_file_is_named(tmp_path, suffix):
    path = tmp_path / f"x.{suffix}"
    path.write_bytes(b"not what the suffix says " * 20)
    with pytest.raises(ValueError, match=rf"x\.{suffix}: The file cannot be read as"):
        read(path)


@pytest.mark.parametrize(
    ("suffix", "package"),
    [
        ("flac", "soundfile"),
        ("edf", "mne"),
        ("hea", "wfdb"),
        ("tif", "tifffile"),
        ("parquet", "pyarrow"),
    ],
)
def test_a_missing_package_is_named(tmp_path, monkeypatch, suffix, package):
    monkeypatch.setitem(sys.modules, package, None)
    (tmp_path / f"x.{suffix}").write_bytes(b"0")
    with pytest.raises(ImportError, match=f"pip install {package}"):
        read(tmp_path / f"x.{suffix}")


def test_mistaken_calls(tmp_path):
    path = tmp_path / "x.npy"
    with pytest.raises(FileNotFoundError):
        read(path)
    np.save(path, X)
    with pytest.raises(ValueError, match=r"--decimal\) does not apply to NPY"):
        read(path, decimal=",")
    with pytest.raises(ValueError, match="Only audio files"):
        read([path, path])


def test_public_wav_files_agree_with_libsndfile(data):
    paths = sorted(data.rglob("*.wav"))
    assert paths
    for path in paths:
        expected, rate = soundfile.read(path, always_2d=True)
        recording = read(path)
        assert_array_equal(recording.data, expected, err_msg=path.name)
        assert recording.sample_rate == rate
    assert read(sorted(data.glob("mixtures/cs229/mixed_*.wav"))).data.shape == (53442, 5)


def test_public_matlab_files(data):
    folder = data / "formats/mat"
    for path in [*folder.glob("testmatrix_*"), folder / "testmulti_7.4_GLNX86.mat"]:
        expected = [[1, 2, 3], [2, 0, 0], [3, 0, 0], [4, 0, 0], [5, 0, 0]]
        assert_array_equal(read(path, transpose=True).data, expected)
    assert_allclose(read(folder / "testhdf5_7.4_GLNX86.mat").data[:, 0], np.arange(9) * np.pi / 4)
    assert_allclose(read(folder / "teststruct_7.4_GLNX86.mat").data[:, 0], [2**0.5, np.e, np.pi])
    turning = read(folder / "testcomplex_7.4_GLNX86.mat").data[:, 0]
    assert_allclose(turning, np.exp(1j * np.arange(9) * np.pi / 4))
    path = data / "formats/mat73/testfile1.mat"
    with pytest.raises(ValueError, match="--variable"):
        read(path)
    assert_array_equal(read(path, variable="data.arr_two_three").data, [[1, 2], [3, 4], [5, 6]])


@pytest.mark.parametrize(
    ("name", "shape", "rate", "note"),
    [
        ("eeg/test.edf", (3072, 138), 512, "Set aside Status"),
        ("formats/edf/test_bdf_stim_channel.bdf", (5000, 3), 500, "Set aside Status"),
        ("formats/edf/test_edf_stim_channel.edf", (1228, 24), 128, "Set aside DIG DTRIG"),
        ("formats/edf/test_uneven_samp.edf", (11000, 2), 100, "Resampled 0.2Hz"),
    ],
)
def test_public_edf_files(data, name, shape, rate, note):
    recording = read(data / name)
    assert (recording.data.shape, recording.sample_rate, recording.kind) == (shape, rate, "eeg")
    assert note in " ".join(recording.notes)
    assert "Others keep their unit" in " ".join(recording.notes)
    raw = mne.io.read_raw(data / name, preload=True, verbose="error")
    assert_array_equal(recording.data, raw.get_data(list(recording.channels)).T)


def test_public_eeglab_file(data):
    recording = read(data / "eeg/eeglab_data.set")
    microvolts = np.fromfile(data / "eeg/eeglab_data.fdt", "<f4").reshape(-1, 32)
    assert_allclose(recording.data * 1e6, microvolts, rtol=1e-6)
    assert (recording.channels[0], recording.sample_rate) == ("FPz", 128)


def test_the_samples_of_an_eeglab_file_lead_to_its_header(data):
    with pytest.raises(ValueError, match=r"\.set file"):
        read(data / "eeg/eeglab_data.fdt")
