"""The edges between SARForge and Ray that can be tested without a cluster.

The tests of the other uses in `compat` need one, and are in tests/end_to_end:

- `no_network`: test_a_run_outlasts_a_failing_store_and_ctrl_c_leaves_it_resumable
- `submitted_runtime_env`: test_a_submitted_job_pretrains_from_s3_on_two_new_nodes
- `call_between_scheduling_steps`: test_ray_datas_scheduler_calls_the_hook
- `found_no_room`: test_a_lost_turn_costs_nothing_and_an_error_that_recurs_ends_the_run
- `drain_node`: test_an_elastic_run_shrinks_on_a_spot_notice_and_grows_again

`replay_trial` is tested through `asha`, in tests/platform/sweep.
"""

import json
import re
import tomllib
from pathlib import Path

import pytest

from sarforge.errors import ClusterError
from sarforge_platform.ray import compat
from sarforge_platform.ray.cluster import runtime_env

REPOSITORY = Path(__file__).parents[3]
PRIVATE = re.compile(r"\bray(\.\w+)*\.(_[a-z]|v2\b|experimental)|from ray\S* import .*\b_[a-z]")


def test_only_one_module_goes_beyond_rays_public_api():
    sources = (REPOSITORY / "platform").rglob("*.py")
    assert [path.name for path in sources if PRIVATE.search(path.read_text())] == ["compat.py"]


def test_the_versions_that_pip_accepts_are_those_that_run(caplog):
    project = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["project"]
    [wanted] = [line for line in project["dependencies"] if line.startswith("ray[")]
    (_, oldest), (_, newest) = compat.OLDEST_RAY, compat.NEWEST_RAY
    assert wanted.endswith(f">=2.{oldest},<2.{newest + 1}")
    compat.check_version(f"2.{oldest}.0")
    compat.check_version(f"2.{newest}.1")
    assert not caplog.text
    compat.check_version("3.0.0.dev0")
    assert "This is Ray 3.0.0.dev0, and SARForge is tested with" in caplog.text
    with pytest.raises(ClusterError, match=rf"This is Ray 2\.9\.3.*needs Ray 2\.{oldest} to"):
        compat.check_version("2.9.3")


def test_a_trainer_without_a_dashboard_loses_only_its_cleaner(tmp_path):
    from ray.train import RunConfig
    from ray.train.torch import TorchTrainer

    def callbacks(kind):
        trainer = kind(lambda: None, run_config=RunConfig(storage_path=str(tmp_path)))
        return {type(callback).__name__ for callback in trainer._create_default_callbacks()}

    lost = callbacks(TorchTrainer) - callbacks(compat.without_dashboard(TorchTrainer))
    assert lost == {"PlacementGroupCleanerCallback"}


def test_workers_get_the_wish_for_an_instance_role_but_no_secret(monkeypatch):
    for value, forwarded in (("false", "false"), ("true", None)):
        monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", value)
        variables = runtime_env()["env_vars"]
        assert variables.get("AWS_EC2_METADATA_DISABLED") == forwarded
    assert "AWS_ENDPOINT_URL" in variables and not any("KEY" in name for name in variables)


def test_what_a_submitted_job_has_set_is_not_set_again(monkeypatch):
    submitted = {"env_vars": {"AWS_ENDPOINT_URL": "x", "NOTE": '"AWS_REGION"'}, "py_modules": []}
    monkeypatch.setenv("RAY_JOB_CONFIG_JSON_ENV_VAR", json.dumps({"runtime_env": submitted}))
    monkeypatch.setenv("AWS_REGION", "here")
    added = runtime_env()
    assert list(added) == ["env_vars"] and "AWS_ENDPOINT_URL" not in added["env_vars"]
    assert added["env_vars"]["AWS_REGION"] == "here"
