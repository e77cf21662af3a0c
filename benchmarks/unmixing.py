"""Sources that cannot be negative, beside NMF, VCA and MCR-ALS.

python -m benchmarks.unmixing [--draws 10] [--first 0] [--keep FOLDER] [PART ...]

NMF takes most of the time, about ten minutes. `--keep` stores the peers' scores for the next run.
"""

import argparse
import contextlib
import functools
import importlib.util
import json
import logging
import warnings
from pathlib import Path

import numpy as np
from scipy.io import loadmat
from scipy.optimize import linear_sum_assignment, nnls

import bssjax
from benchmarks import machine, recordings


def minerals(rng, concentration=1.0, snr=30):
    """Four real spectra in fractions that sum to 1. No pixel is purer than 80 %."""
    library = loadmat(recordings.folder() / "spectra/USGS_1995_Library.mat")["datalib"][:, 3:]
    mixing = library[:, rng.choice(library.shape[1], 4, False)]
    sources = rng.dirichlet([concentration] * 4, 6000)
    sources = sources[sources.max(1) < 0.8][:3000]
    x = sources @ mixing.T
    x += np.sqrt(np.mean(x**2)) * 10 ** (-snr / 20) * rng.normal(size=x.shape)
    return x, sources, mixing


def samson(rng=None):
    """A real scene (9025, 156) of soil, trees and water, whose spectra are known roughly."""
    folder = recordings.folder() / "spectra"
    library = loadmat(folder / "spectral_library_samson.mat")
    mixing = np.transpose([library[f"lib{k}"].mean(1) for k in (1, 2, 3)])
    return loadmat(folder / "samson_1.mat")["V"].T, None, mixing


def peaks_on_a_baseline(rng):
    """Twenty mixtures of three Raman-like spectra whose bands nearly coincide and never reach 0."""
    shift = np.arange(1400)[:, None, None]
    centre = rng.uniform(0, 1400, 25) + rng.normal(0, 15, (3, 25))
    width = rng.uniform(4, 15, (3, 25))
    sources = (rng.exponential(size=(3, 25)) / (1 + ((shift - centre) / width) ** 2)).sum(-1)
    sources += 0.3 * np.exp(-(((shift[..., 0] - rng.uniform(500, 900, 3)) / 600) ** 2))
    mixing = rng.dirichlet([1] * 3, 20)
    return sources @ mixing.T + 0.03 * rng.normal(size=(1400, 20)), sources, mixing


def nmf(x, n_sources, sum_to_one):
    from sklearn.decomposition import NMF

    peer = NMF(n_sources, init="nndsvd", max_iter=20_000, random_state=0)
    sources = peer.fit_transform(np.maximum(x, 0))
    return sources, peer.components_.T


def vca(x, n_sources, sum_to_one):
    """Vertex component analysis (Nascimento and Bioucas-Dias), then constrained least squares.
    Of ten runs it keeps the largest simplex."""
    rng, centre = np.random.default_rng(0), x.mean(0)
    values, axes = np.linalg.eigh(np.cov(x.T, bias=True))
    kept = values[-n_sources:].sum() + centre @ centre
    whole = values.sum() + centre @ centre
    if kept - whole * n_sources / len(centre) > 10**1.5 * n_sources * (whole - kept):
        axes = np.linalg.eigh(x.T @ x)[1][:, -n_sources:]
        y = x @ axes
        clean, y = y @ axes.T, y / (y @ y.mean(0))[:, None]
    else:
        y = (x - centre) @ (axes := axes[:, 1 - n_sources :])
        clean, y = y @ axes.T + centre, np.c_[y, np.full(len(y), np.linalg.norm(y, axis=1).max())]

    def vertices():
        chosen, span = [], np.eye(n_sources)[:, -1:]
        for direction in rng.normal(size=(n_sources, n_sources)):
            chosen.append(abs(y @ (direction - span @ np.linalg.pinv(span) @ direction)).argmax())
            span = y[chosen].T
        return chosen

    runs = [vertices() for _ in range(10)]
    mixing = clean[max(runs, key=lambda chosen: abs(np.linalg.det(y[chosen])))].T
    basis, small = np.linalg.qr(mixing)
    weight = 1e3 * abs(small).max() * sum_to_one
    small = np.vstack([small, np.full(n_sources, weight)])
    return np.array([nnls(small, np.r_[row, weight])[0] for row in x @ basis]), mixing


def mcr_als(x, n_sources, sum_to_one):
    """From VCA's spectra, with both factors non-negative, and closure if the sources sum to 1."""
    from pymcr.constraints import ConstraintNonneg, ConstraintNorm
    from pymcr.mcr import McrAR

    logging.getLogger("pymcr").disabled = logging.getLogger("pymcr.mcr").disabled = True
    constraints = [ConstraintNonneg()] + [ConstraintNorm()] * sum_to_one
    # By default it stops at the first rise of its error, which closure causes at once.
    patience = {"max_iter": 200, "tol_increase": 1.0, "tol_n_above_min": 30}
    peer = McrAR(c_constraints=constraints, st_constraints=[ConstraintNonneg()], **patience)
    with contextlib.redirect_stdout(None):
        peer.fit(x, ST=vca(x, n_sources, sum_to_one)[1].T)
    return peer.C_opt_, peer.ST_opt_.T


def plain(x, n_sources, sum_to_one):
    result = bssjax.separate(x, n_sources)
    return result.sources, result.model.mixing


def match(found, truth):
    """For each true column, its partner among those found, and the cosine between them."""
    found, truth = (one / (np.linalg.norm(one, axis=0) + 1e-30) for one in (found, truth))
    cosines = abs(truth.T @ found)
    pairs = linear_sum_assignment(-cosines)
    return pairs[1], cosines[pairs].clip(0, 1)


def score(found_sources, found_mixing, sources, mixing):
    """The mean angle of the columns in degrees, and the centred sources' SDR in dB."""
    angle = np.degrees(np.arccos(match(found_mixing, mixing)[1])).mean()
    if sources is None:
        return angle, np.nan
    cosines = match(found_sources - found_sources.mean(0), sources - sources.mean(0))[1]
    return angle, -10 * np.log10(np.mean(1 - cosines**2))


def coverage(result, sources, mixing, sum_to_one):
    """The share of the true sources within the 90 % intervals, on the result's own scale."""
    order = match(result.model.mixing, mixing)[0]
    lower, upper = (end.reshape(sources.shape)[:, order] for end in result.interval(0.9))
    truth = sources if sum_to_one else sources / sources.mean(0)
    return np.mean((lower <= truth) & (truth <= upper))


# Each is the case, and whether its sources sum to 1.
CASES = {
    "minerals_30": (minerals, True),
    "minerals_40": (functools.partial(minerals, snr=40), True),
    "noisy_minerals": (functools.partial(minerals, concentration=0.3, snr=20), True),
    "samson": (samson, False),
    "peaks_on_a_baseline": (peaks_on_a_baseline, False),
}
PEERS = {"NMF": nmf, "VCA": vca, "MCR-ALS": mcr_als, "plain `separate`": plain}


def peer_score(name, seed, peer, keep):
    path = keep and keep / f"{name}-{seed}-{peer.__name__}.json"
    if path and path.exists():
        return json.loads(path.read_text())
    case, sum_to_one = CASES[name]
    x, sources, mixing = case(np.random.default_rng(seed))
    found = score(*peer(x, mixing.shape[1], sum_to_one), sources, mixing)
    if path:
        path.write_text(json.dumps(found))
    return found


def compare(name, options):
    case, sum_to_one = CASES[name]
    seeds = range(options.first, options.first + (1 if case is samson else options.draws))
    rows, covered = {"`sum_to_one`" if sum_to_one else "`nonnegative`": (ours := [])}, []
    for seed in seeds:
        x, sources, mixing = case(np.random.default_rng(seed))
        result = bssjax.separate(x, mixing.shape[1], nonnegative=True, sum_to_one=sum_to_one)
        ours.append(score(result.sources, result.model.mixing, sources, mixing))
        if sources is not None:
            covered.append(100 * coverage(result, sources, mixing, sum_to_one))
    for label, peer in PEERS.items():
        if peer is mcr_als and not importlib.util.find_spec("pymcr"):
            print("MCR-ALS is left out: pip install pymcr\n")
        else:
            rows[label] = [peer_score(name, seed, peer, options.keep) for seed in seeds]
    machine.table("method", "degrees: median", "worst", "SDR in dB: median", "worst")
    for label, scores in rows.items():
        angles, ratios = np.transpose(scores)
        cells = [f"{one:.2f}" for one in (np.median(angles), angles.max())]
        cells += [
            "" if np.isnan(one) else f"{one:.1f}" for one in (np.median(ratios), ratios.min())
        ]
        machine.row(label, *cells)
    print(f"\nAngle over VCA's, worst draw: {(np.divide(ours, rows['VCA']))[:, 0].max():.2f}")
    if covered:
        ends = f"{min(covered):.0f} to {max(covered):.0f}"
        print(f"90 % intervals cover {np.median(covered):.0f} % (draws: {ends})")


def speed():
    """Once compiled, with the sources. The larger scenes are copies with a little fresh noise."""
    x, rng = samson()[0], np.random.default_rng(0)
    tenth, tenfold = x[rng.permutation(len(x))[: len(x) // 10]], np.tile(x, (10, 1))
    tenfold += 1e-3 * x.std() * rng.normal(size=tenfold.shape)
    scenes = tenth, x, tenfold
    works = [lambda one=one: bssjax.separate(one, 3, nonnegative=True).sources for one in scenes]
    first, later = machine.race(*works, lambda: nmf(x, 3, False), repeats=1)
    machine.table("Samson", "pixels", "first call, s", "later, s")
    labels = ["`nonnegative`"] * 3 + ["NMF"]
    for label, one, *times in zip(labels, (*scenes, x), first, later, strict=True):
        machine.row(label, f"{len(one):,}", *(f"{time:.1f}" for time in times))
    growth = " and ".join(f"{ratio:.1f}" for ratio in later[1:3] / later[:2])
    print(
        f"\nOver NMF's time: {later[1] / later[3]:.2f}. Ten times the pixels cost {growth} times."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=10)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--keep", type=Path, help="a folder for the peers' scores")
    options = machine.parse_parts(parser, [*CASES, "speed"])
    warnings.simplefilter("ignore")
    if options.keep:
        options.keep.mkdir(parents=True, exist_ok=True)
    for name in options.parts:
        print(f"\n## {name}\n", flush=True)
        if name != "peaks_on_a_baseline" and recordings.folder() is None:
            print("skipped: set BSSJAX_DATA to the folder of public recordings")
        elif name == "speed":
            speed()
        else:
            compare(name, options)


if __name__ == "__main__":
    main()
