import json
import logging
import os
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings

from sarforge_platform.cli.main import main

pytest_plugins = ["support.ray_cluster", "support.s3"]
REPOSITORY = Path(__file__).parent.parent

# Or each of the many processes that tests start would compile the same sources again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# Default controls use whichever public weights are in the hub's cache, which would be slow.
os.environ["SARFORGE_IMAGENET"] = os.environ["SARFORGE_DINOV2"] = "none"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real SAR data. CI must have it; elsewhere its tests are skipped."""
    folder = Path(os.environ.get("SARFORGE_TEST_DATA", REPOSITORY.parent / "shared" / "data"))
    if not (folder / "expected.json").exists():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            f"no real SAR data at {folder}; set SARFORGE_TEST_DATA"
        )
    return folder.resolve()


@dataclass
class Outcome:
    status: int
    stdout: str
    stderr: str

    @property
    def json(self):
        assert self.status == 0, self.stderr
        return json.loads(self.stdout)

    @property
    def error(self):
        assert self.status == 2, self.stdout + self.stderr
        assert "Traceback" not in self.stderr
        return self.stderr


@pytest.fixture
def cli(capsys):
    """Runs `sarforge ARGUMENTS` in this process."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code, *capsys.readouterr())

    yield run
    for package in ("sarforge", "sarforge_eval", "sarforge_platform"):
        logging.getLogger(package).handlers = []  # they write to this test's captured stream
