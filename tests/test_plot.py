"""`bssjax.plot`."""

from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import bssjax
from bssjax import plot
from tests.results import MODEL, draw, history

X, SOURCES = draw()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def study(swept="noise_var", values=(1.0, 0.01, 0.1)):
    angles = np.outer([3, 1, 2], np.arange(1.0, 22))
    zeros = np.zeros(angles.shape, int)
    return bssjax.MonteCarlo({"angle": angles}, MODEL, None, zeros, zeros, swept, values)


def test_each_draws_on_the_axes_given_with_names_as_plain_text():
    names = [r"$\nonsense$", "$_$"]  # as formulas, these would raise
    figure = Figure()
    axes = figure.subplots(8)
    assert plot.phase_space(X, names=names, ax=axes[0]) is axes[0]
    assert plot.mixing_matrix(MODEL.mixing, channels=names, ax=axes[1]) is axes[1]
    assert plot.convergence(history(), ax=axes[2]) is axes[2]
    assert plot.monte_carlo(study(), ax=axes[3]) is axes[3]
    assert_array_equal(plot.signals(X, names=names, axes=axes[4:6]), axes[4:6])
    assert_array_equal(plot.histograms(X, names=names, axes=list(axes[6:])), axes[6:])
    figure.draw_without_rendering()
    assert [label.get_text() for label in axes[1].get_yticklabels()] == names
    assert axes[0].get_ylabel() == axes[5].get_ylabel() == axes[7].get_title() == names[1]
    assert not plt.get_fignums()


def test_phase_space_shows_samples_classes_and_columns():
    ax = plot.phase_space(X, MODEL, columns=(1, 0), labels=SOURCES > 0)
    (points,) = ax.collections
    assert_array_equal(np.sort(points.get_offsets(), 0), np.sort(X[:, ::-1], 0))
    assert len(np.unique(points.get_facecolors(), axis=0)) == 4
    directions = [np.subtract(line.get_xy2(), line.get_xy1()) for line in ax.lines]
    assert_allclose(directions, MODEL.mixing[::-1].T)


def test_signals_show_their_bands():
    time = np.arange(1000) / 10
    ax = plot.signals(SOURCES, SOURCES - 1, SOURCES + 2, time=time)[1]
    assert_array_equal(ax.lines[0].get_xydata(), np.column_stack([time, SOURCES[:, 1]]))
    band = ax.collections[0].get_paths()[0].vertices
    assert_allclose(np.unique(band[band[:, 0] == 5, 1]), SOURCES[50, 1] + np.array([-1, 2]))


@pytest.mark.parametrize("count", [8, 20])
def test_low_panels_keep_a_readable_scale(count):
    axes = plot.signals(SOURCES[:, :1] * np.geomspace(0.1, 10, count))
    axes[0].figure.draw_without_rendering()
    for ax in axes:
        low, high = ax.get_ylim()
        shown = [text for text in ax.get_yticklabels() if low <= text.get_position()[1] <= high]
        boxes = [text.get_window_extent() for text in shown]
        assert len(boxes) >= 2
        assert not any(one.overlaps(other) for one, other in pairwise(boxes))


@pytest.mark.parametrize("mixture", [MODEL.mixture, bssjax.Mixture.pam(2, 4)])
def test_a_mixture_lies_on_the_histogram_of_its_draws(mixture):
    _, sources = draw(MODEL.replace(mixture=mixture), 100_000)
    sources[0] = np.nan, 1e9
    for ax in plot.histograms(sources, mixture, bins=61):
        heights, edges, _ = ax.patches[0].get_data()
        curve = np.interp((edges[1:] + edges[:-1]) / 2, *ax.lines[0].get_data())
        assert_allclose(curve, heights, atol=0.05 * heights.max())


def test_convergence_stops_at_the_last_iteration():
    padded = history(steps=(0.5, 0.25, 0.125, 0.125, 0.125))
    (line,) = plot.convergence(padded).lines
    assert line.get_xydata().tolist() == [[1, -104], [2, -102], [3, -101]]
    assert len(plot.convergence(padded, "mixing").lines) == 4
    assert plot.convergence(history(steps=[0.5]), "step_size").get_yscale() == "log"


def test_the_mixing_matrix_has_zero_in_the_middle_of_its_colours():
    (image,) = plot.mixing_matrix(MODEL.mixing).images
    assert_array_equal(image.get_array(), MODEL.mixing)
    assert image.get_clim() == (-1, 1)


def test_monte_carlo_shows_medians_and_intervals():
    ax = plot.monte_carlo(study(), label="EM")
    assert ax.lines[0].get_xydata().tolist() == [[0.01, 11], [0.1, 22], [1, 33]]
    band = ax.collections[0].get_paths()[0].vertices
    assert_array_equal(np.unique(band[band[:, 0] == 1, 1]), study().interval("angle")[0])
    ax = plot.monte_carlo(study("algorithm", (bssjax.JMAP(),) * 2 + (bssjax.PenalizedEM(),)))
    assert ax.get_xticklabels()[2].get_text() == "2\nPenalizedEM"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.signals(X.T), "transpose"),
        (lambda: plot.signals(X, lower=X), "both or neither"),
        (lambda: plot.signals(X, X[1:], X[1:]), "band has shape"),
        (lambda: plot.signals(X, axes=Figure().subplots()), "2 signals need 2 axes"),
        (lambda: plot.histograms(X, names=["one"]), "1 names for 2"),
        (lambda: plot.histograms(X, bssjax.Mixture.pam(3)), "3 sources, not 2"),
        (lambda: plot.phase_space(X[:, 0]), "two of the 1"),
        (lambda: plot.convergence(history(), "monitor"), "field must be one of"),
        (lambda: plot.monte_carlo(study(None, ())), "no sweep"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
