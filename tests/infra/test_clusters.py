"""The cluster files, as far as they can be checked without a cluster."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import ray
import yaml
from botocore.session import get_session
from botocore.validate import validate_parameters
from ray.autoscaler._private.kuberay.autoscaling_config import (
    _derive_autoscaling_config_from_ray_cr,
)
from ray.autoscaler._private.util import prepare_config, validate_config

from sarforge_platform.ray.spot import URL_VARIABLE
from sarforge_platform.recipe import load_recipe

REPOSITORY = Path(__file__).parents[2]
INFRA = REPOSITORY / "infra"
KUBERNETES = "1.33"


def read(name):
    return yaml.safe_load((INFRA / name).read_text())


@pytest.fixture(params=["ray-cluster.yaml", "ray-job.yaml"])
def resource(request):
    return read(f"kuberay/{request.param}")


@pytest.fixture
def cluster(resource):
    return resource["spec"].get("rayClusterSpec", resource["spec"])


def strict(schema):
    """A CRD accepts unknown keys, which Kubernetes then drops in silence."""
    if not isinstance(schema, dict):
        return schema
    closed = {key: strict(value) for key, value in schema.items()}
    if schema.get("type") == "object" and "properties" in schema:
        closed.setdefault("additionalProperties", False)
    return closed


def test_kuberay_resources_use_only_fields_of_its_api(resource, cluster, real_data):
    crd = real_data / "kuberay" / f"{resource['kind'].lower()}s-v1.6.0.json"
    schema = strict(json.loads(crd.read_text()))
    jsonschema.validate(resource, schema)
    container = cluster["workerGroupSpecs"][0]["template"]["spec"]["containers"][0]
    for section, key in ((cluster, "authOptions"), (container, "envFrom")):
        section[key.lower()] = section.pop(key)
        with pytest.raises(jsonschema.ValidationError, match=key.lower()):
            jsonschema.validate(resource, schema)
        section[key] = section.pop(key.lower())


def test_pods_meet_the_schema_of_kubernetes_and_can_reach_s3(cluster):
    account = read("kuberay/service-account.yaml")
    kubernetes_validate.validate(account, KUBERNETES, strict=True)
    for group in [cluster["headGroupSpec"], *cluster["workerGroupSpecs"]]:
        pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {}, **group["template"]}
        kubernetes_validate.validate(pod, KUBERNETES, strict=True)
        assert pod["spec"]["serviceAccountName"] == account["metadata"]["name"]
        assert pod["spec"]["containers"][0]["envFrom"][0]["secretRef"]["name"] == "sarforge-s3"
    pod["spec"]["containers"][0]["envfrom"] = []
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(pod, KUBERNETES, strict=True)


def gpu_range(config):
    types = config["available_node_types"].values()
    return [
        sum(node.get(bound, 0) * node["resources"].get("GPU", 0) for node in types)
        for bound in ("min_workers", "max_workers")
    ]


def test_rays_autoscaler_reads_the_kuberay_cluster_as_0_to_64_gpus(cluster):
    config = _derive_autoscaling_config_from_ray_cr(
        {"metadata": {"name": "sarforge", "namespace": "default"}, "spec": cluster}
    )
    assert cluster["enableInTreeAutoscaling"] and gpu_range(config) == [0, 64]
    assert cluster["authOptions"] == {"mode": "token"}
    assert cluster["rayVersion"].split(".")[:2] == ray.__version__.split(".")[:2]


def test_the_rayjob_runs_a_script_and_a_recipe_that_exist():
    _, script, recipe, *words = shlex.split(read("kuberay/ray-job.yaml")["spec"]["entrypoint"])
    assert (REPOSITORY / script.removeprefix("/opt/sarforge/")).is_file()
    assert load_recipe(recipe, [word for word in words if "=" in word]).cluster.gpus


def test_the_aws_cluster_meets_the_schemas_of_ray_and_ec2():
    config = prepare_config(read("aws.yaml"))
    validate_config(config)
    run_instances = get_session().get_service_model("ec2").operation_model("RunInstances")
    nodes = {name: node["node_config"] for name, node in config["available_node_types"].items()}
    for node in nodes.values():
        validate_parameters(node | {"MinCount": 1, "MaxCount": 1}, run_instances.input_shape)
        assert node["InstanceType"] in run_instances.input_shape.members["InstanceType"].enum
    assert "InstanceMarketOptions" not in nodes["head"]
    assert nodes["gpu"]["InstanceMarketOptions"] == {"MarketType": "spot"}
    assert gpu_range(config) == [0, 64]
    assert "--env AWS_EC2_METADATA_DISABLED=false" in config["docker"]["run_options"]
    with pytest.raises(jsonschema.ValidationError):
        validate_config(config | {"max_worker": 1})


@pytest.mark.parametrize(
    ("linter", "file"), [("hadolint", "Dockerfile"), ("shellcheck", "slurm.sh")]
)
def test_linters_find_nothing(linter, file):
    program = shutil.which(linter, path=Path(sys.executable).parent) or shutil.which(linter)
    if not program:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{linter} is not installed")
    result = subprocess.run([program, INFRA / file], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_all_that_the_image_copies_exists_and_is_in_its_context():
    context = (INFRA / "Dockerfile.dockerignore").read_text().split()
    sources = re.findall(r"^COPY (.+) \S+$", (INFRA / "Dockerfile").read_text(), re.MULTILINE)
    copied = " ".join(sources).split()
    assert "constraints.txt" in copied
    assert [name for name in copied if not (REPOSITORY / name).exists()] == []
    assert [name for name in copied if f"!{name}" not in context] == []


def test_rays_launcher_finds_the_images_home_for_its_token():
    image = (INFRA / "Dockerfile").read_text()
    assert re.search(r"^ENV HOME=/home/ray\b", image, re.MULTILINE)
    assert "--owner ray --group ray /home/ray/.ray" in image


def test_spot_workers_are_told_where_notices_appear():
    options = read("aws.yaml")["docker"]["worker_run_options"]
    assert any(option.startswith(f"--env {URL_VARIABLE}=") for option in options)


def test_slurm_lets_the_run_save_before_it_requeues(tmp_path):
    """Slurm's commands, and the Python that starts and awaits Ray, are stand-ins."""
    stand_ins = {
        "srun": "",
        "python": "",
        "getent": "echo 192.0.2.1",
        "scontrol": 'echo "$@" >> log',
        "train": "trap 'sleep 0.3; echo saved >> log; exit' TERM; kill -USR1 $PPID\n"
        "for _ in $(seq 200); do sleep 0.1; done",
    }
    for name, script in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    job = {"SLURM_JOB_ID": "7", "SLURMD_NODENAME": "a", "SLURM_JOB_NUM_NODES": "1"}
    variables = job | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    subprocess.run(["bash", INFRA / "slurm.sh", "train"], cwd=tmp_path, env=variables, timeout=100)
    assert (tmp_path / "log").read_text() == "saved\nrequeue 7\n"


def test_only_code_and_recipes_are_uploaded(tmp_path):
    from ray._private.runtime_env.packaging import create_package

    sent = {"jobs/pretrain.py", "platform/sarforge_platform/recipes/papers/safe.yaml", "mine.yaml"}
    checkout = tmp_path / "checkout"
    for name in [*sent, "my-scenes/a.tif", "chip.tif", "docs/images/report.png"]:
        (checkout / name).parent.mkdir(parents=True, exist_ok=True)
        (checkout / name).write_text("x")
    for name in (".gitignore", ".rayignore"):
        shutil.copy(REPOSITORY / name, checkout)
    create_package(str(checkout), tmp_path / "upload.zip", include_gitignore=True)
    assert set(zipfile.ZipFile(tmp_path / "upload.zip").namelist()) == sent
