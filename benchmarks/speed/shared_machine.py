"""The speed of training `safe-cpu` beside one busy process, over its speed alone.

Run it on an idle machine. The busy process is stopped and continued in turns during one run, and
the log intervals on either side of a change are left out.
"""

import argparse
import signal
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import sarforge_platform  # noqa: F401  (before torch, as the command line imports it)

# isort: split
from benchmarks.speed.stream_scaling import shard_set
from sarforge_platform.cli.output import table
from sarforge_platform.recipe import load_recipe
from sarforge_platform.train.launch import pretrain

STEPS_IN_A_RECORD, RECORDS_IN_A_TURN = 5, 5


def speeds(data: Path, workers: int, turns: int) -> tuple[float, float]:
    """The median samples a second alone, and beside the busy process."""
    rates: tuple[list[float], list[float]] = [], []
    with (
        subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy,
        tempfile.TemporaryDirectory() as out,
    ):

        def follow(record: dict) -> None:
            turn, place = divmod(record["step"] // STEPS_IN_A_RECORD - 1, RECORDS_IN_A_TURN)
            if place >= 2 and turn > 0:
                rates[turn % 2].append(record["samples_per_s"])
            if place == RECORDS_IN_A_TURN - 1:
                busy.send_signal(signal.SIGSTOP if turn % 2 else signal.SIGCONT)

        steps = (2 * turns + 1) * RECORDS_IN_A_TURN * STEPS_IN_A_RECORD
        settings = [f"train={{steps: {steps}, log_every: {STEPS_IN_A_RECORD}}}"]
        try:
            busy.send_signal(signal.SIGSTOP)
            pretrain(
                load_recipe("safe-cpu", [*settings, f"cluster.workers={workers}"]),
                data,
                out,
                follow,
            )
        finally:
            busy.kill()
    return statistics.median(rates[0]), statistics.median(rates[1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 0], help="0 is without Ray")
    arguments, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as folder:
        data = shard_set(Path(folder), 16)
        for workers in arguments.workers:
            alone, beside = speeds(data, workers, arguments.turns)
            rows.append((workers, f"{alone:.0f}", f"{beside:.0f}", f"{beside / alone:.2f}"))
    print(table(("cluster.workers", "Samples/s alone", "Beside a busy process", "Ratio"), rows))
