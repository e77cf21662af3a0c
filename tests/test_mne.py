"""`fit_ica`."""

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bssjax
from bssjax.mne import fit_ica
from tests.results import MODEL, draw, matches

X, SOURCES = draw()
pytestmark = pytest.mark.filterwarnings("ignore:The data has not been high-pass")


def as_raw(x, kinds="eeg"):
    return mne.io.RawArray(x.T * 1e-5, mne.create_info(x.shape[1], 100, kinds), first_samp=50)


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
