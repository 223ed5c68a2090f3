"""What a user gets from an install, and from the scripts in jobs/."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

REPOSITORY = Path(__file__).parents[2]
ROOTS = ("foundation", "eval", "platform")


def python(*arguments, cwd=None):
    return subprocess.run([sys.executable, *arguments], cwd=cwd, capture_output=True, text=True)


def test_the_wheel_holds_every_file_of_the_three_packages(tmp_path):
    source, scratch = tmp_path / "source", shutil.ignore_patterns("__pycache__", "*.egg-info")
    for root in ROOTS:
        shutil.copytree(REPOSITORY / root, source / root, ignore=scratch)
    wanted = {
        p.relative_to(source / r).as_posix()
        for r in ROOTS
        for p in (source / r).glob("sarforge*/**/*")
        if p.is_file()
    }
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(REPOSITORY / name, source)
    built = python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source)
    assert built.returncode == 0, built.stderr
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == wanted


def test_help_imports_no_heavy_library():
    run = python("-X", "importtime", "-m", "sarforge_platform", "--help")
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "pretrain" in run.stdout and "typer" in imported
    assert not imported & {"numpy", "torch", "ray", "pydantic", "fsspec"}


@pytest.mark.parametrize(
    "name",
    ["pretrain", "pretrain_safe", "pretrain_merlin", "sweep", "ingest", "evaluate", "predict"],
)
def test_a_job_is_executable_and_explains_itself(name, tmp_path):
    script = REPOSITORY / "jobs" / f"{name}.py"
    run = python(script, "--help", cwd=tmp_path)
    assert os.access(script, os.X_OK) and run.returncode == 0 and "--out" in run.stdout


@pytest.mark.slow
def test_a_job_without_data_plans_a_trial_on_simulated_data(tmp_path):
    run = python(REPOSITORY / "jobs/pretrain_merlin.py", "--dry-run", "train.batch=6", cwd=tmp_path)
    assert "6 global" in run.stdout and "x-airborne" in run.stdout, run.stderr
    assert list(tmp_path.iterdir()) == []
