"""Puts this checkout first on the path, so that a job runs the code it was submitted with."""

import sys
from pathlib import Path


def use_checkout() -> None:
    root = Path(__file__).resolve().parent.parent
    sys.path[:0] = [str(root / folder) for folder in ("foundation", "eval", "platform")]
