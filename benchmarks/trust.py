"""Whether `separate` can be trusted where the model is wrong, or the noise is hard to see.

python -m benchmarks.trust [--draws 20] [PART ...]
"""

import argparse
import functools
import warnings

import numpy as np

import bssjax
from benchmarks import accuracy, awkward, machine, peers, recordings, scores, suite
from benchmarks.suite import Row
from bssjax._stages.mixtures import pad
from bssjax.sklearn import BayesianICA


def eeg(options):
    import mne

    from bssjax.mne import fit_ica

    def by_mne(raw, seed):
        with mne.use_log_level("error"):
            ica = fit_ica(raw, seed=seed)
        return ica.unmixing_matrix_ @ ica.pca_components_ / ica.pre_whitener_.T

    info = mne.create_info(32, 128, "eeg")
    sample = mne.io.RawArray(recordings.eeg().T * 1e-6, info, verbose="error")
    names = [name for name in peers.PACKAGES if name in options.peers]
    machine.table("bits", "`fit_ica`", "`denoise=False`", "`inv(mixing)`", *names)
    for name, raw in (("32 channels", sample), ("64 channels", recordings.motor_eeg())):
        x = raw.get_data().T * 1e6
        bits = functools.partial(recordings.information_reduction, x)
        ours = [
            [
                bits(by_mne(raw, seed)),
                bits(BayesianICA(denoise=False, random_state=seed).fit(x).components_),
                bits(np.linalg.inv(bssjax.separate(x, seed=seed).model.mixing)),
            ]
            for seed in range(3)
        ]
        theirs = [f"{bits(peers.unmixing(peer, x, x.shape[1])):.2f}" for peer in names]
        machine.row(
            name, *(f"{min(one):.2f} to {max(one):.2f}" for one in np.transpose(ours)), *theirs
        )


def coverage(options):
    rows = [row for row in suite.ROWS if row.n_sensors >= row.n_sources]
    kinds = ("Laplace", 4), ("uniform", 4), ("skewed", 3)
    rows += [Row(kind, size, size, snr) for kind, size in kinds for snr in (10, 20, 30, 60)]
    machine.table(
        "90 % intervals",
        "sources: mean",
        "draws over 80 %",
        "width",
        "A: mean",
        "draws over 80 %",
        "width",
    )
    for row in (row for row in dict.fromkeys(rows) if options.rows in str(row)):
        of_sources, of_mixing = [], []
        for index, trial in enumerate(map(row.draw, range(options.draws))):
            result = bssjax.separate(trial.x, row.n_sources)
            of_sources.append(scores.of_intervals(trial, result))
            if index >= 2 and row.n_sources > 4:  # A's errors cost a pass for each parameter
                continue
            # Padded, so that one program serves all draws; a long row is scaled from its head.
            model, head = result.model.replace(mixture=pad(result.model.mixture, 8)), trial.x[:5000]
            errors = bssjax.standard_errors(model, head, expectation="ep")
            errors = errors * (len(head) / len(trial.x)) ** 0.5
            of_mixing.append(scores.of_mixing_errors(trial, result, errors))
        cells = []
        for shares, widths in map(np.transpose, (of_sources, of_mixing)):
            cells += [
                f"{100 * shares.mean():.1f}",
                f"{(shares >= 0.8).sum()} of {len(shares)}",
                f"{np.median(widths):.1f}",
            ]
        machine.row(row, *cells)


def clean(options):
    """With so little noise, chance decides which method is best in a draw. So each is measured
    against the best of the others."""
    machine.table("median SDR; most behind the best other", "bssjax", *options.peers)
    for snr in (30, 40, 50, 60):
        found = []
        for trial in map(Row("Laplace", 4, 4, snr).draw, range(options.draws)):
            unmixings = [peers.unmixing(peer, trial.x, 4) for peer in options.peers]
            theirs = [scores.of_unmixing(trial, one)[1] for one in unmixings]
            found.append([scores.of_result(trial, bssjax.separate(trial.x))[1], *theirs])
        cells = (
            f"{np.median(own):.1f}; {(np.delete(found, index, 1).max(1) - own).max():.1f}"
            for index, own in enumerate(np.transpose(found))
        )
        machine.row(f"Laplace, 4x4, {snr} dB", *cells)


def ecg(options):
    machine.table(
        "largest chi-square less twice the exact mean's",
        "`separate`",
        "EP in `posterior`",
        "converged",
    )
    for name in ("FOETAL_ECG", "a03", "a16"):
        x, excess, converged = recordings.ecg(name), [], 0
        for seed in range(3):
            result = bssjax.separate(x, seed=seed)
            means = [bssjax.posterior(result.model, x, expectation=e).mean for e in ("exact", "ep")]
            exact, *others = (
                scores.chi_squares(result.model, x, s) for s in (*means, result.sources)
            )
            excess.append([(other - 2 * exact).max() for other in others[::-1]])
            converged += result.converged
        machine.row(name, *np.max(excess, 0).round(1), f"{converged} of 3")


def digits_accuracies():
    """Of a classifier after `BayesianICA`, and after FastICA."""
    from sklearn.datasets import load_digits
    from sklearn.decomposition import FastICA
    from sklearn.feature_selection import VarianceThreshold
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import cross_val_score
    from sklearn.pipeline import make_pipeline

    ours = [BayesianICA(7, random_state=0)]
    # FastICA's whitening loses components if the first pixel is constant.
    theirs = [VarianceThreshold(), FastICA(7, max_iter=1000, random_state=0)]
    pipelines = (make_pipeline(*one, LogisticRegression(max_iter=1000)) for one in (ours, theirs))
    digits = load_digits(return_X_y=True)
    return [cross_val_score(one, *digits).mean() for one in pipelines]


def arrays(options):
    machine.table("worst source's correlation", "bssjax", "FastICA", "most behind in a draw")
    left = []
    for case in awkward.CASES:
        found = []
        for seed in range(options.draws // 2):
            x, sources, n_sources = case(np.random.default_rng(seed))
            result = bssjax.separate(x, n_sources)
            theirs = x @ peers.timed("FastICA", x, n_sources)[0].T
            found.append(
                [scores.worst_correlation(one, sources) for one in (result.sources, theirs)]
            )
            left += [awkward.pulse_left(x, result)] if case is awkward.pulses else []
        machine.row(
            case.__name__.replace("_", " "),
            *np.mean(found, 0).round(3),
            np.diff(found).max().round(3),
        )
    machine.row("digits: a classifier's accuracy", *np.round(digits_accuracies(), 3), "")
    print(f"\nAt most {max(left):.2%} of a pulse is left.")


def flawed(options):
    accuracy.header()
    for row in (row for row in suite.FLAWED_ROWS if options.rows in str(row)):
        draws = map(row.draw, range(options.draws))
        accuracy.compare(row, draws, options.draws * ("jamica" in options.peers))


def published(options):
    """The rows of the accuracy benchmark, without their peers."""
    settings = argparse.Namespace(**vars(options) | {"peers": False, "long_jamica_draws": 0})
    accuracy.simulated(settings)
    if recordings.folder() is not None:
        accuracy.speech(settings)
        accuracy.pictures(settings)


def gaps(options):
    machine.table("scattered NaN", "angle / SDR", "complete", "time against complete")
    for row, share in (
        (Row("mixed", 16, 16, 20, 20_000), 0.02),
        (Row("mixed", 16, 16, 20, 20_000), 0.2),
        (Row("mixed", 32, 32, 20, 20_000), 0.05),
        (Row("mixed", 64, 8, 10, 20_000), 0.1),
    ):
        trial = row.draw(0)
        holed = np.where(np.random.default_rng(0).random(trial.x.shape) < share, np.nan, trial.x)
        found = {}

        def work(name, x, found=found, trial=trial):
            found[name] = scores.of_result(trial, bssjax.separate(x, trial.mixing.shape[1]))

        works = functools.partial(work, 0, holed), functools.partial(work, 1, trial.x)
        _, times = machine.race(*works, repeats=1)
        cells = (f"{angle:.2f} / {sdr:.1f}" for angle, sdr in found.values())
        machine.row(f"{row}, {share:.0%} missing", *cells, f"{times[0] / times[1]:.1f}x")


def wide(options):
    import tracemalloc

    machine.table("1,500 spectra", "seconds", "MB beyond x", "worst correlation")
    for n_channels in (1000, 1000, 3000, 10_000):
        x, sources, _ = awkward.spectra(np.random.default_rng(0), 1500, n_channels)
        tracemalloc.start()
        seconds = machine.seconds(lambda x=x: bssjax.separate(x, 3).sources)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        quality = scores.worst_correlation(bssjax.separate(x, 3).sources, sources)
        machine.row(f"{n_channels:,} channels", f"{seconds:.1f}", f"{peak:.0f}", f"{quality:.4f}")


def main():
    parts = (eeg, coverage, clean, ecg, arrays, flawed, published, gaps, wide)
    parts = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--rows", default="", help="only the rows with this in their name")
    parser.add_argument("--peers", type=lambda text: text.split(","), default=list(peers.PACKAGES))
    options = machine.parse_parts(parser, parts)
    warnings.simplefilter("ignore")
    for name in options.parts:
        print(f"\n## {name}\n", flush=True)
        if name in ("eeg", "ecg") and recordings.folder() is None:
            print("skipped: set BSSJAX_DATA to the folder of public recordings")
        else:
            parts[name](options)


if __name__ == "__main__":
    main()
