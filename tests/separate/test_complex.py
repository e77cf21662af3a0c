"""Complex recordings and pilots through `separate`, blind."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bssjax
import bssjax.io
from benchmarks import links, suite
from benchmarks.links import Link

pytestmark = pytest.mark.filterwarnings("error")

QPSK = Link("QPSK", 2, 2, 11)


@pytest.mark.parametrize(
    "link", [QPSK, pytest.param(Link("16-QAM", 3, 3, 18), marks=pytest.mark.slow)], ids=str
)
def test_a_known_constellation_does_as_well_as_the_true_model(link):
    errors = []
    for burst in map(link.draw, range(4)):
        labels = bssjax.separate(burst.x, mixture=link.mixture).labels
        truth = bssjax.Model(burst.mixing, link.mixture, burst.noise_var)
        best = bssjax.posterior(truth, burst.x).labels != burst.labels
        errors.append([links.blind_errors(labels, burst, link.mixture.means[0]), best.mean()])
    ours, best = np.mean(errors, 0)
    assert ours < 1.25 * best


def test_a_constellation_that_turns_gets_a_warning():
    burst = Link("QPSK", 2, 2, 25).draw(0)
    turned = burst.sources * np.exp(2j * np.pi * np.outer(np.arange(len(burst.x)), [2e-4, -3e-4]))
    x = burst.x + (turned - burst.sources) @ burst.mixing.T
    with pytest.warns(bssjax.SeparationWarning, match="describes sources 0, 1 far worse"):
        bssjax.separate(x, mixture=QPSK.mixture)


def test_pilots_settle_order_and_phase_and_beat_their_own_channel():
    ours, theirs = [], []
    for burst in map(QPSK._replace(n_samples=200).draw, range(10)):
        result = bssjax.separate(burst.x, mixture=QPSK.mixture, pilots=burst.sources[:8])
        assert_array_equal(result.sources[:8], burst.sources[:8])
        ours.append(result.labels != burst.labels)
        theirs.append(links.with_pilots_alone(burst, QPSK.mixture.means[0], 8) != burst.labels)
    assert np.mean(ours) < np.mean(theirs)


def test_real_pilots_with_unknown_entries():
    rng, mixture = np.random.default_rng(0), bssjax.Mixture.pam(2)
    sources = rng.choice([-1.0, 1.0], (300, 2))
    x = sources @ [[-0.5, -1], [-1, 0.4]] + rng.normal(0, 0.2, (300, 2))
    pilots = np.where(np.eye(4, 2), np.nan, sources[:4])
    assert_allclose(bssjax.separate(x, mixture=mixture, pilots=pilots).sources, sources, atol=0.1)
    for options, cause in (
        ({"pilots": pilots}, "give mixture"),
        ({"pilots": pilots[:, :1], "mixture": mixture}, r"must be \(P, 2\)"),
        ({"pilots": 3 * pilots, "mixture": mixture}, "no symbol"),
    ):
        with pytest.raises(ValueError, match=cause):
            bssjax.separate(x, **options)


@pytest.mark.parametrize("kind", ["sparse", "QPSK"])
def test_unknown_sources_halve_jades_angle(kind):
    angles = []
    for burst in map(Link(kind, 2, 2, 10).draw, range(5)):
        mixing = bssjax.separate(burst.x).model.mixing
        assert_allclose(np.angle(mixing[abs(mixing).argmax(0), [0, 1]]), 0, atol=1e-6)
        angles.append([links.angle(one, burst.mixing) for one in (mixing, links.jade(burst.x, 2))])
    ours, theirs = np.median(angles, 0)
    assert ours < theirs / 2


def test_real_sources_through_a_complex_channel_with_gaps(tmp_path):
    rng = np.random.default_rng(0)
    sources, mixing = suite.draw_sources(rng, "mixed", 2, 2000), QPSK.draw(0).mixing
    x = (sources @ mixing.T + 5j + 0.1 * links.circular(rng, 2000, 2)).astype(np.complex64)
    x[::50, 0] = np.nan
    result = bssjax.separate(x)
    assert result.sources.dtype == np.complex64
    assert links.angle(result.model.mixing, mixing) < 1
    assert float(bssjax.metrics.sdr(result.sources, sources + 0j)) > 15
    assert np.nanmean(abs(result.reconstruct() - x) ** 2) < 0.011
    assert result.stability(2).min() > 0.9
    bssjax.io.save(tmp_path / "result.npz", result)
    assert_allclose(bssjax.io.load(tmp_path / "result.npz").apply(x).sources, result.sources)
    with pytest.raises(TypeError, match="x is real, but the model is complex"):
        result.apply(x.real)


def test_monte_carlo_scores_symbol_errors_up_to_order_and_phase():
    truth = bssjax.Model(QPSK.draw(0).mixing, QPSK.mixture, 0.05)
    algorithm = bssjax.PenalizedEM(("mixing",), "exact")
    start = truth.replace(mixing=1j * truth.mixing[:, ::-1] + 0.05)
    study = bssjax.monte_carlo(jax.random.key(0), truth, algorithm, 500, 8, start=start)
    draw = bssjax.sample(jax.random.key(1), truth, 20_000)
    best = np.mean(bssjax.posterior(truth, draw.x).labels != draw.labels)
    assert study.scores["label_error"].mean() == pytest.approx(float(best), rel=0.4)
    assert study.median("angle") < 2
