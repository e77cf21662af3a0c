"""What the benchmarks need of the machine: its description, clocks, memory and tables."""

import multiprocessing
import os
import platform
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path

import jax
import numpy as np


def describe():
    name = platform.processor() or platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        lines = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        name = lines[0].split(": ")[1] if lines else name
    packages = ("bssjax", "jax", "numpy", "scikit-learn", "python-picard", "jamica")
    return (
        f"{name}, {os.cpu_count()} cores; JAX device {jax.devices()[0].device_kind}; Python "
        f"{platform.python_version()}, " + ", ".join(f"{one} {version(one)}" for one in packages)
    )


def parse_parts(parser, parts):
    """Parse a command line that may name some of the parts, and print the machine."""
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)} (default: all)")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    options.parts = options.parts or list(parts)
    print(describe())
    return options


def seconds(work):
    began = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - began


def race(*works, repeats=5):
    """Each work's first time, with compilation, and its median after. They take turns, so that a
    change in the machine's load falls on all alike."""
    times = np.array([[seconds(work) for work in works] for _ in range(repeats + 1)])
    return times[0], np.median(times[1:], 0)


def peak_megabytes():
    """The most memory that this process has held."""
    if (status := Path("/proc/self/status")).exists():  # rusage would include the parent's
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e3
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def table(*columns):
    print(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|")


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
