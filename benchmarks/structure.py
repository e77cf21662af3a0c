"""`separate(structure=...)` beside each peer followed by its best denoiser.

python -m benchmarks.structure [--draws 10] [PART ...]
"""

import argparse
import functools
import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy.io import wavfile

import bssjax
from benchmarks import edited, machine, ordered, peers, recordings, scores, suite
from benchmarks.machine import row, table

PEERS = ("FastICA", "Picard", "SOBI")


def _scores(trial, extent):
    """Angle and SDR; the coverage of 90 % intervals on the sources and on A; and whether the
    plain A was kept."""
    kind = "time" if len(extent) == 1 else "image"
    result = bssjax.separate(trial.x.reshape(*extent, -1), trial.mixing.shape[1], structure=kind)
    sources, truth = scores.recorded(result.sources, trial.sources)
    order, signs, _ = scores.matching(sources, truth)
    var = scores.recorded(result.source_var, trial.sources)[0]
    errors = (sources[:, order] * signs - truth) / np.sqrt(var[:, order])
    covered = [(abs(one) < 1.645).mean() for one in (errors, scores.of_crosstalk(trial, result))]
    return *scores.of_result(trial, result), *covered, "plain fit" in repr(result)


def _best_peer(trial, extent):
    """The angle of each peer; and the best SDR after any denoiser, of the peer with the least."""
    known = ~np.isnan(trial.sources).any(1)
    trial = trial._replace(x=np.where(known[:, None], trial.x, trial.x[known].mean(0)))
    unmixings = [peers.unmixing(peer, trial.x[known], trial.mixing.shape[1]) for peer in PEERS]
    angles = [scores.of_unmixing(trial, one)[0] for one in unmixings]
    return *angles, ordered.of_pipeline(trial, unmixings[np.argmin(angles)], extent)[1]


def _header():
    table(
        "median angle / SDR",
        *("`structure`", "plain", f"angles of {', '.join(PEERS)}", "the best peer, denoised"),
        *("worst angle", "behind plain", "at twice FastICA", "plain A kept"),
        *("coverage: mean, least", "on A"),
    )


def _compare(name, draw, options, extent=None):
    """`draw` gives a trial; or a trial and its extent."""
    if not re.search(options.rows, name):
        return
    found = []
    for drawn in (draw(np.random.default_rng(index)) for index in range(options.draws)):
        trial, shape = drawn if len(drawn) == 2 else (drawn, extent or drawn.x.shape[:1])
        plain = scores.of_result(trial, bssjax.separate(trial.x, trial.mixing.shape[1]))
        theirs = [np.nan] * (len(PEERS) + 1) if options.no_peers else _best_peer(trial, shape)
        found.append([*_scores(trial, shape), *plain, *theirs])
        if options.each:
            print(*(f"{one:.2f}" for one in found[-1]), file=sys.stderr, flush=True)
    angle, sdr, covered, on_a, kept, plain_angle, plain_sdr, *angles, denoised = np.transpose(found)
    behind = (sdr < np.minimum(plain_sdr - 1, 30)) | (angle > 2 * plain_angle + 1)
    pairs = (angle, sdr), (plain_angle, plain_sdr)
    row(
        name,
        *(f"{np.median(one):.2f} / {np.median(other):.1f}" for one, other in pairs),
        ", ".join(f"{one:.2f}" for one in np.median(angles, 1)),
        *(f"{np.median(denoised):.1f}", f"{angle.max():.2f}"),
        *(int(one.sum()) for one in (behind, angle > 2 * angles[0], kept)),
        *(f"{covered.mean():.0%}, {covered.min():.0%}", f"{on_a.mean():.0%}"),
    )


def edits(options):
    """Filtered, cut or rounded after the noise came in."""
    _header()
    for name, draw in edited.ROWS.items():
        _compare(name, draw, options)
    if re.search(options.rows, "dim dyes") and not options.no_peers:
        draws = (edited.dim_dyes(np.random.default_rng(index)) for index in range(options.draws))
        angle, sdr = np.median([edited.of_blur_and_fastica(*one) for one in draws], 0)
        print(f"\nDim dyes by a blur of one pixel and FastICA: {angle:.2f} / {sdr:.1f}")


def speech(options):
    _header()
    sources = recordings.speech()
    for snr in (0, 10, 20):
        _compare(f"speech, {snr} dB", lambda rng, snr=snr: suite.mix(rng, sources, 4, snr), options)
    pink = functools.partial(ordered.with_pink_noise, sources=sources, snr=10)
    _compare("speech, 10 dB of pink noise", pink, options)


def autoregressive(options):
    _header()
    _compare("AR, 10 dB", lambda rng: suite.mix(rng, ordered.autoregressive(rng), 4, 10), options)


def eeg(options):
    _header()
    _compare("EEG, 10 dB", lambda rng: suite.mix(rng, ordered.shifted_eeg(rng), 4, 10), options)


def pictures(options):
    _header()
    for snr in (10, 20, 40):
        draw = functools.partial(suite.mix, sources=ordered.pictures(), n_sensors=3, snr=snr)
        _compare(f"pictures, {snr} dB", draw, options, (256, 256))


def instruments(options):
    """By the command, from the file to files."""
    path, sources = ordered.instruments()
    table("SDR, SiSEC's stereo mix", "all", "first", "second", "third")
    for flags in (["--structure", "time"], []):
        with tempfile.TemporaryDirectory() as folder:
            command = ["separate", path, "--n-sources", "3", "--out", Path(folder, "out"), *flags]
            subprocess.run(
                [sys.executable, "-m", "bssjax", *command], check=True, capture_output=True
            )
            files = sorted(Path(folder).rglob("source*.wav"))
            found = np.stack([wavfile.read(file)[1] for file in files], 1).astype(float)
        each = -10 * np.log10(1 - scores.matching(found, sources)[2] ** 2)
        row(" ".join(flags) or "plain", f"{scores.sdr(found, sources):.1f}", *each.round(1))


def independent(options):
    table("independent samples", "most dB lost to plain `separate` in a draw")
    for one in (one for one in suite.ROWS if re.search(options.rows, str(one))):
        lost = []
        for trial in map(one.draw, range(options.draws if one.n_samples < 10**5 else 2)):
            both = (bssjax.separate(trial.x, one.n_sources, structure=s) for s in (None, "time"))
            lost.append(np.subtract(*(scores.of_result(trial, result)[1] for result in both)))
        row(one, f"{max(lost):.2f}")


def speed(options):
    def work(x, structure=None):
        return lambda: bssjax.separate(x, structure=structure).sources

    rng = np.random.default_rng(0)
    table("compiled", "seconds", "ratio")
    sound = suite.mix(rng, recordings.speech(), 4, 10).x
    picture = suite.mix(rng, ordered.pictures(), 3, 10).x
    short, long = (
        suite.mix(np.random.default_rng(0), ordered.autoregressive(rng, size), 4, 10).x
        for size in (100_000, 1_000_000)
    )
    for name, works in {
        "speech, against plain": (work(sound, "time"), work(sound)),
        "pictures, against plain": (work(picture.reshape(256, 256, 3), "image"), work(picture)),
        "AR, T = 1,000,000 against 100,000": (work(long, "time"), work(short, "time")),
    }.items():
        first, second = machine.race(*works, repeats=3)[1]
        row(name, f"{first:.2f} against {second:.2f}", f"{first / second:.1f}x")


def main():
    parts = (speech, autoregressive, eeg, pictures, edits, instruments, independent, speed)
    parts = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=10)
    parser.add_argument("--rows", default="", help="only the rows whose name matches this")
    parser.add_argument("--no-peers", action="store_true", help="leave out the slow pipelines")
    parser.add_argument("--each", action="store_true", help="print each draw's figures too")
    options = machine.parse_parts(parser, parts)
    warnings.simplefilter("ignore")
    for name in options.parts:
        print(f"\n## {name}\n", flush=True)
        if name not in ("autoregressive", "independent") and recordings.folder() is None:
            print("skipped: set BSSJAX_DATA to the folder of public recordings")
        else:
            parts[name](options)


if __name__ == "__main__":
    main()
