"""The `bssjax` command."""

import argparse
from collections.abc import Sequence

from bssjax import __version__
from bssjax._cli import demo, flags, rooms, separate


def main(argv: Sequence[str] | None = None) -> int:
    # No abbreviations, since a flag added later would break the scripts that use them.
    parser = argparse.ArgumentParser(
        prog="bssjax",
        description="Bayesian blind source separation of noisy mixtures.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser(
        "demo", help="run the paper's example, and compare with its figures", allow_abbrev=False
    )
    flags.add_arguments(
        commands.add_parser(
            "separate",
            help="separate a recording into its sources",
            description="Write a recording's sources, its model and a picture of both to a folder.",
            allow_abbrev=False,
        )
    )
    arguments = parser.parse_args(argv)
    if arguments.command == "separate":
        return separate.run(arguments, rooms.separate_files if rooms.is_asked(arguments) else None)
    demo.run()
    return 0
