"""What a GPU would drive from the host in one iteration of `separate`, counted in its programs.

python -m benchmarks.launches
"""

import collections
import functools
import os

import jax
from jax.extend.core import jaxprs_in_params

import bssjax
from benchmarks import machine
from benchmarks.suite import Row
from bssjax._runtime import programs

PROGRAMS = {"tabulate": "tables", "sum_samples": "sums, a chunk", "take_step": "step"}
KINDS = {
    "`while`": ("while",),
    "`cond`": ("cond",),
    "QR": ("qr",),
    "SVD": ("svd",),
    "Cholesky, LU": ("cholesky", "lu"),
}


def count(jaxpr):
    """A scan's body counts once for each step; a `while` loop's, once."""
    counts = collections.Counter()
    for equation in jaxpr.eqns:
        # A choice by platform is made when the program is lowered.
        counts[equation.primitive.name] += not equation.params.get("branches_platforms")
        repeats = equation.params["length"] if equation.primitive.name == "scan" else 1
        for inner in jaxprs_in_params(equation.params):
            counts.update({name: repeats * number for name, number in count(inner).items()})
    return counts


def main():
    os.environ["BSSJAX_CACHE"] = "off"
    build, found = programs._build, {}

    def count_too(digest, device, function, like, static):
        traced = jax.make_jaxpr(functools.partial(function, **static))(*like)
        found[function.__name__] = count(traced.jaxpr)
        return build(digest, device, function, like, static)

    programs._build = count_too
    bssjax.separate(Row("mixed", 8, 8, 10).draw(0).x)
    machine.table("8 x 8, EP", *KINDS)
    for function, name in PROGRAMS.items():
        machine.row(name, *(sum(found[function][one] for one in kind) for kind in KINDS.values()))


if __name__ == "__main__":
    main()
