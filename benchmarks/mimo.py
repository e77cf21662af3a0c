"""Blind reception of complex symbols, beside JADE and receivers that know the channel.

python -m benchmarks.mimo [--draws 100] [PART ...]
"""

import argparse
import warnings

import numpy as np

import bssjax
from benchmarks import links, machine
from benchmarks.links import Link
from benchmarks.machine import row, table

LINKS = [
    Link("QPSK", 2, 2, 11),
    Link("8-PSK", 2, 2, 17),
    Link("16-QAM", 2, 2, 18.5),
    Link("QPSK", 4, 4, 9),
    Link("16-QAM", 8, 4, 14.5),
    Link("16-QAM", 8, 8, 17),
    Link("QPSK", 2, 3, 16),
]


def _errors(link, burst):
    """Of blind `separate`, JADE, LMMSE and the true model's posterior."""
    points, n_sources = link.mixture.means[0], link.n_sources
    ours = bssjax.separate(burst.x, mixture=link.mixture).labels
    truth = bssjax.Model(burst.mixing, link.mixture, burst.noise_var)
    jade = np.nan
    if n_sources <= link.n_sensors:
        unmixed = burst.x @ np.linalg.pinv(links.jade(burst.x, n_sources)).T
        jade = links.helped_errors(unmixed, burst, points)
    return (
        links.blind_errors(ours, burst, points),
        jade,
        links.helped_errors(links.lmmse(burst, burst.mixing), burst, points),
        (np.asarray(bssjax.posterior(truth, burst.x).labels) != burst.labels).mean(),
    )


def _compare(chosen, options):
    table(
        "% of symbols wrong", "bssjax, blind", "JADE", "LMMSE", "true posterior", "ratio", "failed"
    )
    for link in (link for link in chosen if options.rows in str(link)):
        errors = np.array([_errors(link, link.draw(index)) for index in range(options.draws)])
        means, failed = 100 * errors.mean(0), errors[:, 0] > 2 * errors[:, 3] + 0.01
        cells = ("-" if np.isnan(mean) else f"{mean:.2f}" for mean in means)
        row(link, *cells, f"{means[0] / means[3]:.2f}", f"{failed.sum()} of {len(failed)}")


def blind(options):
    _compare(LINKS, options)


def rayleigh(options):
    _compare([LINKS[index]._replace(rayleigh=True) for index in (0, 2, 3)], options)


def pilots(options):
    table("% of symbols wrong, 8 pilots in 200", "bssjax", "pilots alone", "draws over 10 %")
    for link in (link._replace(n_samples=200) for link in LINKS[:3] if options.rows in str(link)):
        errors = []
        for burst in map(link.draw, range(options.draws)):
            ours = bssjax.separate(burst.x, mixture=link.mixture, pilots=burst.sources[:8]).labels
            theirs = links.with_pilots_alone(burst, link.mixture.means[0], 8)
            errors.append([(one != burst.labels)[8:].mean() for one in (ours, theirs)])
        row(link, *(100 * np.mean(errors, 0)).round(2), (np.array(errors)[:, 0] > 0.1).sum())


def unknown(options):
    table("median degrees, with nothing given", "bssjax", "JADE")
    for link in (Link(kind, size, size, 10) for size in (2, 4) for kind in ("sparse", "QPSK")):
        angles = []
        for burst in map(link.draw, range(max(options.draws // 5, 1))):
            found = bssjax.separate(burst.x).model.mixing, links.jade(burst.x, link.n_sources)
            angles.append([links.angle(one, burst.mixing) for one in found])
        row(link, *np.median(angles, 0).round(2))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=100, help="`unknown` takes a fifth of them")
    parser.add_argument("--rows", default="", help="only the rows with this in their name")
    parts = {part.__name__: part for part in (blind, rayleigh, pilots, unknown)}
    options = machine.parse_parts(parser, parts)
    warnings.simplefilter("ignore", bssjax.SeparationWarning)
    for name in options.parts:
        print(f"\n## {name}\n", flush=True)
        parts[name](options)


if __name__ == "__main__":
    main()
