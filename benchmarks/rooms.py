"""`convolutive.separate` in rooms, beside the methods of pyroomacoustics.

python -m benchmarks.rooms [--draws 5] [--scenes NAME...] [--kept FILE] [--peers-only] [--speed]

It needs BSSJAX_DATA. The peers take half an hour: with --kept, their scores are added to a file
as they come, and read from it the next time. --speed times both sides afresh instead.
"""

import argparse
import time
from pathlib import Path

import numpy as np

from benchmarks import room_peers
from benchmarks.recordings import folder
from benchmarks.room_peers import PEERS, Peers
from benchmarks.room_scenes import (
    RECORDED,
    SIMULATED,
    bss_eval_sdr,
    scene,
    sdr,
    simulate,
    swapped_octaves,
)
from bssjax import convolutive


def runs(names, n_draws):
    """The first draw of every scene, then the second, and so on."""
    pairs = ((name, draw) for draw in range(n_draws) for name in names)
    return [(name, draw) for name, draw in pairs if not draw or name in SIMULATED]


def cell(scores):
    return "" if scores is None else "{sdr:.1f} / {bss_eval:.1f} ({frame})".format(**scores)


def accuracy(names, n_draws, peers):
    print("SDR / BSS Eval's SDR, in dB (frame)")
    print(f"| scene | draw | bssjax | {' | '.join(PEERS)} | x / n | lead | swapped octaves |")
    leads = {name: [] for name in names}
    for name, draw in runs(names, n_draws):
        x, truth, rate = scene(name, draw)
        result = convolutive.separate(x, n := truth.shape[1], rate, progress=False)
        found = result.sources
        ours = {"sdr": sdr(found, truth), "bss_eval": bss_eval_sdr(found, truth)}
        others = [peers.best(peer, name, draw) for peer in PEERS]
        leads[name].append(ours["sdr"] - max(one["sdr"] for one in others if one))
        cells = " | ".join(map(cell, [ours | {"frame": result.frame}, *others]))
        share, swapped = sdr(x[:, [0] * n] / n, truth), swapped_octaves(found, truth, rate)
        row = f"{name} | {draw} | {cells} | {share:.1f} | {leads[name][-1]:.1f} | {swapped or ''}"
        print(f"| {row} |", flush=True)
    for name, lead in leads.items():
        print(f"{name}: a mean lead of {np.mean(lead):.1f} dB, and at least {min(lead):.1f}")
    if speech := [np.mean(lead) for name, lead in leads.items() if "music" not in name]:
        print(f"The mean lead over the scenes of speech is {np.mean(speech):.1f} dB.")


def seconds(function, *arguments):
    """Of the wall clock, and of the processor."""
    began = np.array([time.perf_counter(), time.process_time()])
    function(*arguments)
    return np.array([time.perf_counter(), time.process_time()]) - began


def ours_compiled(x, truth, rate):
    return [seconds(convolutive.separate, x, truth.shape[1], rate) for _ in range(2)][-1]


def compare(what, ours, other):
    wall, cpu = (f"{a:.1f} / {b:.1f} s = {a / b:.2f}" for a, b in zip(ours, other, strict=True))
    print(f"{what}: {wall}; of CPU, {cpu}", flush=True)


def speed(names):
    for name in names:
        x, truth, rate = scene(name)
        ours = ours_compiled(x, truth, rate)
        peer = seconds(room_peers.separate, "FastMNMF2", x, truth.shape[1], rate * 128 // 1000)
        compare(f"{name}, over 100 steps of FastMNMF2", ours, peer)
    for name in sorted(set(names) & set(SIMULATED))[:1]:
        long, short = (ours_compiled(*simulate(*SIMULATED[name], 0, length)) for length in (80, 8))
        compare(f"{name}, 80 s over 8 s", long, short)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    every = [*RECORDED, *SIMULATED]
    parser.add_argument("--scenes", nargs="+", choices=every, default=every, metavar="NAME")
    parser.add_argument("--draws", type=int, default=5, help="of each simulated scene")
    parser.add_argument("--kept", type=Path, help="the file of the peers' scores")
    parser.add_argument("--peers-only", action="store_true", help="only fill that file")
    parser.add_argument("--speed", action="store_true")
    arguments = parser.parse_args()
    if folder() is None:
        parser.error("set BSSJAX_DATA to the folder of public recordings")
    peers = Peers(arguments.kept)
    if arguments.speed:
        speed(arguments.scenes)
    elif arguments.peers_only:
        for name, draw in runs(arguments.scenes, arguments.draws):
            print(name, draw, *(cell(peers.best(peer, name, draw)) for peer in PEERS), sep=" | ")
    else:
        accuracy(arguments.scenes, arguments.draws, peers)


if __name__ == "__main__":
    main()
