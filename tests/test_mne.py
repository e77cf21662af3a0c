"""`fit_ica`."""

import pickle
from types import SimpleNamespace

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import bssjax
from bssjax.mne import fit_ica
from tests.results import MODEL, draw, matches

X, SOURCES = draw()
pytestmark = pytest.mark.filterwarnings("ignore:The data has not been high-pass")


def as_raw(x, kinds="eeg"):
    return mne.io.RawArray(x.T * 1e-5, mne.create_info(x.shape[1], 100, kinds), first_samp=50)


@pytest.fixture
def calls(monkeypatch):
    """What `separate` is given. In its place, the principal components are taken as sources."""
    made = []

    def separate(named, n_sources, **options):
        made.append((named.x, options))
        mixing = np.linalg.svd(named.x, full_matrices=False)[2].T
        return SimpleNamespace(model=SimpleNamespace(mixing=mixing), n_iter=1)

    monkeypatch.setattr(bssjax.mne, "separate", separate)
    return made


def test_bad_channels_and_segments_have_no_say():
    junk = np.random.default_rng(1).normal(size=(1200, 4)) * 20
    junk[:400, :2], junk[600:, :2] = X[:400], X[400:]
    raw = as_raw(junk, ["eeg", "eeg", "eeg", "stim"])
    raw.info["bads"] = ["2"]
    raw.set_annotations(mne.Annotations(4, 2, "BAD_movement"))
    before = raw.get_data()
    ica = fit_ica(raw)
    assert_array_equal(raw.get_data(), before)
    assert (ica.ch_names, ica.n_samples_) == (["0", "1"], 1000)
    assert_allclose(ica.get_components(), fit_ica(as_raw(X)).get_components(), atol=1e-3)
    assert matches(ica.get_sources(as_raw(X)).get_data().T, SOURCES).min() > 0.98
    assert fit_ica(raw, reject_by_annotation=False).n_samples_ == 1200


def test_warnings_name_the_channel():
    x = X.copy()
    x[500, 1] = 300
    raw = as_raw(x).rename_channels({"0": "Fz", "1": "Cz"})
    with pytest.warns(bssjax.SeparationWarning, match=r"outliers \(in channel 'Cz'\)"):
        fit_ica(raw)


def test_epochs_give_the_true_mixing_matrix():
    epochs = mne.make_fixed_length_epochs(as_raw(np.column_stack([X, X[::-1]])), 1)
    ica = fit_ica(epochs, picks=["0", "1"])
    assert (ica.current_fit, ica.ch_names) == ("epochs", ["0", "1"])
    assert bssjax.metrics.column_angle(ica.get_components(), MODEL.mixing) < 2


def test_an_average_reference_costs_a_component():
    raw = as_raw(np.column_stack([X, 0 * X[:, 0]])).set_eeg_reference(projection=True).apply_proj()
    ica = fit_ica(raw)
    assert ica.n_components_ == 2
    assert matches(ica.get_sources(raw).get_data().T, SOURCES).min() > 0.98


@pytest.mark.parametrize(
    ("choice", "rows"),
    [
        ({"start": 100, "stop": 450}, np.r_[100:450]),
        ({"start": 1.0, "stop": 4.5, "decim": 3}, np.r_[100:450:3]),
        ({"reject": {"eeg": 1e-3}}, np.r_[0:200, 400:800]),
        ({"flat": {"eeg": 1e-7}}, np.r_[0:600]),
        (
            {"start": 200, "decim": 2, "reject": {"eeg": 1e-3}, "flat": {"eeg": 1e-7}},
            np.r_[400:600:2],
        ),
    ],
)
def test_samples_are_chosen_as_mne_chooses_them(calls, choice, rows):
    x = X.copy()
    x[301:303, 0], x[600:800, 1] = 500, 0
    raw = as_raw(np.insert(x, [900] * 50, 99, axis=0))
    raw.set_annotations(mne.Annotations(9, 1, "BAD_movement"))
    ica = fit_ica(raw, **choice)
    theirs = mne.preprocessing.ICA(method="infomax", max_iter=1).fit(raw, **choice)
    assert ica.n_samples_ == theirs.n_samples_ == len(rows)
    expected = x[rows] * 1e-5 / theirs.pre_whitener_.T - theirs.pca_mean_
    assert_allclose(calls[0][0], expected, atol=1e-10)


def test_epochs_are_decimated_each_from_its_start(calls):
    epochs = mne.make_fixed_length_epochs(as_raw(X), 1)
    with pytest.warns(RuntimeWarning, match="ignored.*reject"):
        fit_ica(epochs, decim=3, reject={"eeg": 1e-9})
    expected = X.reshape(10, 100, 2)[:, ::3].reshape(-1, 2)
    assert_allclose(calls[0][0], (expected - expected.mean(0)) / expected.std(), atol=1e-10)


def test_a_copy_fits_again_with_the_same_options(calls):
    ica = fit_ica(as_raw(X), seed=3)
    before, other = ica.get_components(), as_raw(X[:, ::-1])
    ica.exclude = [1]
    for twin in (ica.copy(), pickle.loads(pickle.dumps(ica))):
        assert twin.fit(other, None, 100, decim=2) is twin
        assert (calls[-1][1]["seed"], twin.exclude) == (3, [1])
        expected = fit_ica(other, start=100, decim=2, seed=3)
        assert_allclose(twin.get_components(), expected.get_components())
        assert twin.fit(other).n_samples_ == len(X)
    assert_array_equal(ica.get_components(), before)


def test_numpy_integers_leave_the_ica_savable(calls, tmp_path):
    two = np.int64(2)
    fit_ica(as_raw(X), two, seed=two, max_iter=two, decim=two).save(tmp_path / "a-ica.fif")
    assert mne.preprocessing.read_ica(tmp_path / "a-ica.fif").fit_params["seed"] == 2
    assert calls[0][1]["noise"] == "none"


@pytest.mark.filterwarnings("error:Using n_components")
@pytest.mark.parametrize("loud", [1, 1000])
@pytest.mark.parametrize(
    ("change", "rank"), [("", 32), ("average", 31), ("stored", 31), ("flat", 31)]
)
def test_the_default_is_the_rank_and_more_is_refused(calls, tmp_path, loud, change, rank):
    rng = np.random.default_rng(0)
    x = rng.laplace(size=(1000, 32)) @ rng.normal(size=(32, 32))
    x[:, 3] *= loud
    x[:, 7] = 0.1 if change == "flat" else x[:, 7]
    raw = as_raw(x)
    if change in ("average", "stored"):
        raw.set_eeg_reference()
    if change == "stored":
        raw.save(tmp_path / "a_raw.fif")
        raw = mne.io.read_raw(tmp_path / "a_raw.fif", preload=True).filter(1, None)
    assert fit_ica(raw).n_components_ == rank
    with pytest.raises(ValueError, match=f"32 channels have rank {rank}, too low for {rank + 1}"):
        fit_ica(raw, rank + 1)


def test_a_loud_channel_is_fitted_with_the_rest():
    raw = as_raw(X * [1, 1e4])
    assert matches(fit_ica(raw).get_sources(raw).get_data().T, SOURCES).min() > 0.98


def test_a_share_of_the_variance_and_mistakes(calls):
    assert fit_ica(as_raw(np.column_stack([X, X[::-1, 0] / 100])), 0.999).n_components_ == 2
    with pytest.raises(ValueError, match="rank 1, so there is nothing to separate"):
        fit_ica(as_raw(X[:, [0, 0]]))
    with pytest.raises(ValueError, match="structure must be one of None, 'time'"):
        fit_ica(as_raw(X), structure="image")


def test_time_structure_separates_gaussian_rhythms(tmp_path):
    white = np.random.default_rng(0).normal(size=(2, 4000))
    sources = np.column_stack(
        [lfilter([1], [1, pole], w) for pole, w in zip((-0.9, 0.9), white, strict=True)]
    )
    raw = as_raw(sources @ MODEL.mixing.T)
    fit_ica(raw, structure="time").save(tmp_path / "a-ica.fif")
    ica = mne.preprocessing.read_ica(tmp_path / "a-ica.fif")
    assert ica.fit_params["structure"] == "time"
    assert bssjax.metrics.column_angle(ica.get_components(), MODEL.mixing) < 2


def test_blinks_are_found_and_removed_from_real_eeg(data, tmp_path):
    raw = mne.io.read_raw_eeglab(data / "eeg/eeglab_data.set").crop(0, 60).load_data()
    montage = mne.channels.read_custom_montage(data / "eeg/eeglab_chan32.locs")
    raw.rename_channels(dict(zip(raw.ch_names, montage.ch_names, strict=True)))
    raw.set_montage(montage).filter(1, None)
    ica = fit_ica(raw, 8)
    assert type(ica) is mne.preprocessing.ICA
    ica.exclude, scores = ica.find_bads_eog(raw, "FPz", measure="correlation", threshold=0.7)
    assert len(ica.exclude) == 1, scores
    cleaned = ica.apply(raw.copy())
    assert np.ptp(cleaned.get_data("FPz")) < 0.5 * np.ptp(raw.get_data("FPz"))
    assert np.corrcoef(cleaned.get_data("Oz"), raw.get_data("Oz"))[0, 1] > 0.95
    assert_allclose(ica.apply(raw.copy(), include=range(8)).get_data(), raw.get_data(), atol=1e-12)

    figure = ica.plot_components([0, 1], show=False)
    assert [ax.get_title() for ax in figure.axes] == ["ICA000", "ICA001"]
    plt.close(figure)
    ica.save(tmp_path / "eeg-ica.fif")
    back = mne.preprocessing.read_ica(tmp_path / "eeg-ica.fif")
    assert (back.method, back.n_iter_) == ("bssjax", ica.n_iter_)
    assert_allclose(back.apply(raw.copy()).get_data(), cleaned.get_data(), atol=1e-12)
