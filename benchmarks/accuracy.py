"""The accuracy of `separate`, with default arguments but for `n_sources`, beside the peers.

python -m benchmarks.accuracy [--draws 20] [PART ...]
"""

import argparse
import itertools
import warnings

import numpy as np

import bssjax
from benchmarks import machine, peers, recordings, scores, suite


def _pair(values):
    angle, sdr = np.median(values, 0)
    return f"{angle:.2f} / {sdr:.1f}"


def compare(name, trials, jamica_draws, with_peers=True):
    """A table row of median angle and SDR, and the angles of bssjax."""
    ours, oracles, theirs = [], [], {peer: [] for peer in peers.PACKAGES}
    for index, trial in enumerate(trials):
        n_sensors, n_sources = trial.mixing.shape
        ours.append(scores.of_result(trial, bssjax.separate(trial.x, n_sources)))
        oracles.append(scores.of_oracles(trial))
        for peer in theirs if n_sources <= n_sensors and with_peers else ():
            if peer != "jamica" or index < jamica_draws:
                unmixing = peers.unmixing(peer, trial.x, n_sources)
                theirs[peer].append(scores.of_unmixing(trial, unmixing))
    cells = [_pair(values) if values else "-" for values in (ours, *theirs.values(), oracles)]
    if 0 < len(theirs["jamica"]) < len(ours):
        count = len(theirs["jamica"])
        cells[3] += f" (first {count}; bssjax there {_pair(ours[:count])})"
    print(f"| {name} | {' | '.join(cells)} |", flush=True)
    return np.array(ours)[:, 0]


def header():
    print("| angle / SDR | bssjax | FastICA | Picard | jamica | oracles |\n" + "|---" * 6 + "|")


def simulated(options):
    header()
    remarks = []
    for row in (row for row in suite.ROWS if options.rows in str(row)):
        jamica_draws = options.long_jamica_draws if row.n_samples > 5000 else options.draws
        angles = compare(row, map(row.draw, range(options.draws)), jamica_draws, options.peers)
        if row.n_sources > row.n_sensors:
            remarks.append(f"{row}: {(angles < 0.5).sum()} of {len(angles)} under 0.5 degrees")
    print("", *remarks, sep="\n")


def true_posterior(options):
    """The SDR of the true model's posterior mean, on the rows whose sources are such mixtures."""
    for row in suite.ROWS:
        if row.kind in ("binary", "sparse"):
            trials = map(row.draw, range(options.draws))
            sdr = np.median([scores.of_true_model(trial, row.kind) for trial in trials])
            print(f"{row}: {sdr:.1f} dB", flush=True)


def _mixed(name, sources, options):
    header()
    for snr in (10, 20, 40):
        generators = (np.random.default_rng([index, snr]) for index in range(options.draws))
        trials = (suite.mix(rng, sources, sources.shape[1], snr) for rng in generators)
        compare(f"{name}, {snr} dB", trials, options.long_jamica_draws, options.peers)


def speech(options):
    _mixed("speech, 4x4", recordings.speech(), options)


def pictures(options):
    _mixed("pictures, 3x3", recordings.pictures(), options)


def collapses(options):
    grid = itertools.product(suite.KINDS, (5, 10, 20, 40, 60), (500, 2000, 5000), (3, 10, 100))
    rows = [suite.Row(kind, 4, 4, snr, size, condition) for kind, snr, size, condition in grid]
    count = 0
    for index, row in enumerate(rows):
        trial = row.draw(index)
        angle = scores.angles(bssjax.separate(trial.x, 4).model.mixing, trial.mixing).mean()
        peer, _ = scores.of_unmixing(trial, peers.unmixing("FastICA", trial.x, 4))
        if angle > max(3, 2 * peer):
            count += 1
            print(f"{row}, condition {row.condition}: {angle:.1f} degrees, FastICA {peer:.1f}")
    print(f"{count} collapses in {len(rows)} draws")


def auto(options):
    truths = [2 + index % 5 for index in range(options.draws)]
    trials = (suite.Row("mixed", 8, n, 10).draw(index) for index, n in enumerate(truths))
    found = [bssjax.separate(trial.x, "auto").model.mixing.shape[1] for trial in trials]
    print(f'"auto" is right in {np.equal(found, truths).sum()} draws of {len(truths)}')


def eeg(options):
    x = recordings.eeg()
    result = bssjax.separate(x)
    unmixings = {"bssjax": np.linalg.inv(result.model.mixing)}
    unmixings |= {peer: peers.unmixing(peer, x, 32) for peer in peers.PACKAGES}
    for name, unmixing in unmixings.items():
        print(f"{name}: {recordings.information_reduction(x, unmixing):.3f} bits")
    before, after = recordings.blink_heights(x, result)
    print(f"blinks on FPz: {before:.0f} microvolts, and {after:.0f} without their source")


def sisec(options):
    mixing = bssjax.separate(recordings.sisec(), 3).model.mixing
    print("columns off by", scores.angles(mixing, recordings.SISEC_MIXING).round(3), "degrees")


def _large():
    trial = suite.Row("mixed", 64, 64, 10, 100_000).draw(0)
    ours = scores.of_result(trial, bssjax.separate(trial.x))
    peak = machine.peak_megabytes()
    return ours, peak, scores.of_unmixing(trial, peers.unmixing("FastICA", trial.x, 64))


def large(options):
    ours, peak, peer = machine.in_new_process(_large)
    print(f"mixed, 64x64, 10 dB, T = 100,000: {_pair([ours])} in {peak:.0f} MB")
    print(f"FastICA: {_pair([peer])}")


def main():
    recorded = (speech, pictures, eeg, sisec)
    parts = {
        part.__name__: part
        for part in (simulated, true_posterior, collapses, auto, large, *recorded)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument(
        "--rows", default="", help="only the simulated rows with this in their name"
    )
    parser.add_argument(
        "--long-jamica-draws", type=int, default=20, help="on long recordings, where it is slow"
    )
    parser.add_argument("--no-peers", dest="peers", action="store_false", help="in the tables")
    options = machine.parse_parts(parser, parts)
    warnings.simplefilter("ignore", bssjax.SeparationWarning)
    for name in options.parts:
        print(f"\n## {name}\n", flush=True)
        if parts[name] in recorded and recordings.folder() is None:
            print("skipped: set BSSJAX_DATA to the folder of public recordings")
        else:
            parts[name](options)


if __name__ == "__main__":
    main()
