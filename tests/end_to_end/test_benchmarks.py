"""A speed benchmark stops unless its contestants give equal tensors. No time is judged here."""

import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow


def speed(*words):
    command = [sys.executable, "-m", "benchmarks", "speed", *words, "--repeats", "1"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_numpy_baseline_makes_the_same_views_as_safe():
    assert "By sample, NumPy" in speed("augmentation")


def test_the_other_loaders_give_the_same_patches_as_the_stream(tmp_path):
    assert "webdataset loader" in speed("stream", "--shards", "8", "--out", tmp_path)
