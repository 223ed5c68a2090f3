import math
import os
import subprocess
import sys

import pytest

from sarforge_platform.cpu import SPIN_VARIABLES, cpu_quota
from sarforge_platform.train.ray.worker import default_readers


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "250000 100000\n"}, 2.5),
        ({"cpu.max": "max 100000\n"}, math.inf),
        ({"cpu/cpu.cfs_quota_us": "400000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 4),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, math.inf),
        ({}, math.inf),
    ],
)
def test_a_containers_quota_is_read_from_either_kind_of_cgroup(tmp_path, files, cores):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert cpu_quota(tmp_path) == cores


@pytest.mark.parametrize(("own", "limited"), [({}, True), ({"OMP_WAIT_POLICY": "ACTIVE"}, False)])
def test_spinning_is_limited_before_torch_loads_unless_the_user_has_chosen(own, limited):
    script = "import os, sys, sarforge_platform as _; print('torch' in sys.modules, *os.environ)"
    bare = {name: value for name, value in os.environ.items() if name not in SPIN_VARIABLES}
    words = subprocess.check_output([sys.executable, "-c", script], env=bare | own, text=True)
    assert words.startswith("False") and ("GOMP_SPINCOUNT" in words.split()) == limited


def test_a_gpu_worker_reads_with_the_cores_that_its_loop_leaves():
    assert [default_readers(cores, on_gpu=True) for cores in (1, 6, 10, 64)] == [1, 4, 8, 8]
    assert default_readers(64, on_gpu=False) == 1
