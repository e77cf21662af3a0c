"""`bssjax.plot`."""

from dataclasses import replace
from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import bssjax
from bssjax import plot
from bssjax._search.runner import Run
from tests.results import MODEL, draw, history

X, SOURCES = draw()
PICTURES = SOURCES.reshape(25, 40, 2)
QAM = bssjax.Mixture.qam(2, 4, variance=0.125)
LINK = bssjax.Model(np.array([[1, 0.5j], [-0.5, 2j]]), QAM, 0.01)
SYMBOLS = np.random.default_rng(0).choice([-1, 1], (1000, 2, 2)) @ [1, 1j] / 2**0.5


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


def test_a_separation_shows_its_whole_search():
    runs = (
        Run("a start", 100, np.array([-90, -3, -2.0]), np.array([1, 0.5, 0.1])),
        Run("another", 100, np.array([-4, -2.5]), np.array([1, 0.5])),
        Run("the end", 1000, np.array([-2.25]), np.array([0.1])),
    )
    result = bssjax.Separation(MODEL, history(), _runs=runs)
    ax = plot.convergence(result)
    assert [line.get_xdata().tolist() for line in ax.lines] == [[1, 2, 3], [4, 5], [6]]
    assert [line.get_color() for line in ax.lines] == ["C0", "C0", "C1"]
    assert_array_equal(ax.lines[1].get_ydata(), runs[1].objective)
    assert [text.get_text() for text in ax.get_legend().texts] == ["100 samples", "1,000 samples"]
    low, high = ax.get_ylim()
    assert [low < value < high for run in runs for value in run.objective] == [False] + [True] * 5
    assert_array_equal(plot.convergence(result, "step_size").lines[0].get_ydata(), [1, 0.5, 0.1])
    assert len(plot.convergence(result, "mixing").lines) == 4


def test_a_result_without_runs_shows_its_history():
    (line,) = plot.convergence(bssjax.Separation(MODEL, history())).lines
    assert_array_equal(line.get_ydata(), history().objective)


def test_constellations_show_samples_and_symbols():
    ax = plot.constellations(0.9 * SYMBOLS, QAM)[1]
    points = ax.collections[0].get_offsets() @ np.array([1, 1j])
    assert_allclose(np.sort(points), np.sort(0.9 * SYMBOLS[:, 1]))
    assert_allclose(ax.lines[0].get_xydata() @ [1, 1j], QAM.means[1], atol=1e-6)
    assert ax.get_aspect() == 1


@pytest.mark.filterwarnings("error")
def test_no_plot_drops_an_imaginary_part_unsaid():
    ax = plot.signals(SYMBOLS, SYMBOLS - 1 - 2j, SYMBOLS + 1 + 2j)[1]
    assert_array_equal(ax.lines[0].get_ydata() + 1j * ax.lines[1].get_ydata(), SYMBOLS[:, 1])
    heights = [band.get_paths()[0].vertices[:, 1].max() for band in ax.collections]
    assert_allclose(heights, 0.5**0.5 + np.array([1, 2]))

    ax = plot.mixing_matrix(LINK.mixing)
    assert_array_equal(ax.images[0].get_array(), abs(LINK.mixing))
    assert_allclose(ax.collections[0].U + 1j * ax.collections[0].V, [1, 1j, -1, 1j], atol=1e-6)

    ax = plot.phase_space(SYMBOLS @ LINK.mixing.T, LINK)
    assert ax.get_xlabel() == "column 0, real part"
    reach = [line.get_xydata().max(0) for line in ax.lines]
    assert_allclose(reach / reach[0][0], abs(LINK.mixing.T), rtol=1e-2)

    lines = plot.convergence(history(LINK), "mixing").lines
    assert_allclose([line.get_ydata()[0] / 1.5 for line in lines], [1, 0, -0.5, 0, 0, 0.5, 0, 2])


def test_each_part_of_a_complex_source_follows_its_own_law():
    mixture = bssjax.Mixture([[1.0]], [[1 - 2j]], [[0.5]])
    sources = 1 - 2j + np.random.default_rng(0).normal(0, 0.5, (100_000, 2)) @ [1, 1j]
    (ax,) = plot.histograms(sources, mixture)
    assert len(ax.lines) == 2
    for bars, line, centre in zip(ax.patches, ax.lines, (1, -2), strict=True):
        heights, edges, _ = bars.get_data()
        curve = np.interp((edges[1:] + edges[:-1]) / 2, *line.get_data())
        assert_allclose(curve, heights, atol=0.05 * heights.max())
        assert abs(edges[heights.argmax()] - centre) < 0.2


def test_pictures_are_shown_or_give_their_pixels():
    assert_array_equal(plot.signals(PICTURES)[1].images[0].get_array(), PICTURES[..., 1])
    bars = [plot.histograms(one)[1].patches[0].get_data()[0] for one in (PICTURES, SOURCES)]
    assert_array_equal(*bars)
    for labels, count in ((PICTURES > 0, 4), (PICTURES[..., 0] > 0, 2)):
        (points,) = plot.phase_space(PICTURES, labels=labels).collections
        assert len(points.get_offsets()) == 1000
        assert len(np.unique(points.get_facecolors(), axis=0)) == count


def test_symbol_errors_keep_a_log_scale_where_some_are_zero():
    errors = np.outer([0.1, 0, 0.001], np.ones(21))
    swept = replace(study(), scores={"label_error": errors})
    assert plot.monte_carlo(swept, "label_error").get_yscale() == "log"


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
        (lambda: plot.convergence(bssjax.Separation(MODEL)), "a model alone"),
        (lambda: plot.constellations(X), "these are real"),
        (lambda: plot.signals(PICTURES, PICTURES, PICTURES), "no band"),
        (lambda: plot.signals(PICTURES.transpose(2, 0, 1)), "channels last"),
        (lambda: plot.monte_carlo(study(None, ())), "no sweep"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
