"""Programs written against an earlier release's import paths keep working."""

import pkgutil
import subprocess
import sys
from importlib import import_module

import pytest

from sarforge import moved


@pytest.mark.parametrize(("old", "new"), moved.MODULES.items())
def test_an_old_module_is_the_new_one(old, new):
    assert import_module(old) is import_module(new)


@pytest.mark.parametrize(("old", "new"), moved.NAMES.items())
def test_an_old_name_is_the_new_one(old, new):
    assert pkgutil.resolve_name(old) is pkgutil.resolve_name(new)


def test_old_paths_work_as_a_programs_first_imports():
    program = (
        "from sarforge_platform.shards.sample import Sample;"
        "from sarforge import settings;"
        "import sarforge.labels.legend;"
        "from sarforge.data.shards import sample;"
        "assert Sample is sample.Sample and settings.read_yaml and sarforge.labels.legend.Legend"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_module_that_never_existed_is_still_missing():
    with pytest.raises(ModuleNotFoundError):
        import_module("sarforge.labels.nothing")
