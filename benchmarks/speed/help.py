"""Seconds from starting `sarforge --help` to its exit, beside those of an idle interpreter."""

import argparse
import subprocess
import sys
import sysconfig
from functools import partial
from pathlib import Path

from benchmarks.speed.turns import in_turns, spread
from sarforge_platform.cli.output import table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=15)
    repeats, program = parser.parse_args().repeats, Path(sysconfig.get_path("scripts"), "sarforge")
    commands = {
        "python -c pass": [sys.executable, "-c", "pass"],
        "sarforge --help": [program, "--help"],
        "sarforge pretrain --help": [program, "pretrain", "--help"],
    }
    seconds = in_turns(
        {name: partial(subprocess.check_output, words) for name, words in commands.items()}, repeats
    )
    print(table(("Command", "Seconds"), [(n, spread(taken, 3)) for n, taken in seconds.items()]))
