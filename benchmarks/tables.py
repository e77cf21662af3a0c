"""The time and memory that `bssjax.io.read` takes for a long table, beside `numpy.loadtxt`.

python -m benchmarks.tables [--rows 1000000] [--repeats 3] [--kinds plain ...]

Each reading has a process of its own, and its imports are not counted. `loadtxt` always gets the
plain table, since it refuses the others. Peak memory is read from /proc, so this needs Linux.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

CHANNELS, BLOCK = 7, 100_000
KINDS = ("plain", "decimal-commas", "missing-cells", "text-column", "dates")
MEASURE = """
import re, sys, time
from pathlib import Path
import numpy as np
from bssjax.io import read

def megabytes(name):
    return int(re.search(name + r":\\s*(\\d+)", Path("/proc/self/status").read_text())[1]) / 1e3

Path("/proc/self/clear_refs").write_text("5")
memory, wall, cpu = megabytes("VmRSS"), time.perf_counter(), time.process_time()
reader, path = sys.argv[1:]
data = read(path).data if reader == "read" else np.loadtxt(path, delimiter=",", skiprows=1)
print(len(data), time.perf_counter() - wall, time.process_time() - cpu, megabytes("VmHWM") - memory)
"""


def write_table(path: Path, rows: int, kind: str) -> None:
    """Eight columns: a clock or a label, and seven channels."""
    rng = np.random.default_rng(0)
    line = ",".join(["%s"] + ["%.6f"] * CHANNELS) + "\n"
    with open(path, "w") as file:
        for start in range(0, rows, BLOCK):
            ticks = np.arange(start, min(start + BLOCK, rows))
            values = rng.normal(size=(len(ticks), CHANNELS))
            first = (ticks / 1000).tolist()
            if kind == "missing-cells":
                values[rng.random(values.shape) < 0.01] = np.nan
            elif kind == "text-column":
                first = ["rest"] * len(ticks)
            elif kind == "dates":
                first = (np.datetime64("2024-01-01", "ms") + ticks).astype(str).tolist()
            text = "" if start else "time,a,b,c,d,e,f,g\n"
            text += "".join(line % (a, *b) for a, b in zip(first, values.tolist(), strict=True))
            if kind == "decimal-commas":
                text = text.replace(",", ";").replace(".", ",")
            file.write(text.replace("nan", ""))


def measure(reader: str, path: Path, rows: int) -> list[float]:
    printed = subprocess.check_output([sys.executable, "-c", MEASURE, reader, path], text=True)
    length, *figures = map(float, printed.split())
    assert length == rows
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    arguments = parser.parse_args()
    rows = arguments.rows
    print(f"{rows:,} x {CHANNELS + 1}, least of {arguments.repeats}: read / loadtxt = ratio")
    print(f"{'':<16}" + "".join(f"{name:>26}" for name in ("wall, s", "CPU, s", "peak, MB")))
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, "plain.csv")
        write_table(plain, rows, "plain")
        for kind in arguments.kinds:
            path = Path(folder, f"{kind}.csv")
            if path != plain:
                write_table(path, rows, kind)
            runs = [
                [measure("read", path, rows), measure("loadtxt", plain, rows)]
                for _ in range(arguments.repeats)
            ]
            cells = (f"{a:.2f} / {b:.2f} = {a / b:.2f}" for a, b in np.min(runs, axis=0).T)
            print(f"{kind:<16}" + "".join(f"{cell:>26}" for cell in cells), flush=True)


if __name__ == "__main__":
    main()
