"""The light package, installed in a new environment that has nothing but its requirements."""

import os
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
from importlib.metadata import distribution
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
from packaging.requirements import Requirement

import sarforge
from support.models import tiny_model
from support.shards import speckled_samples, write_shard_set

REPOSITORY = Path(__file__).parents[2]
VARIABLES = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
VIT = {"name": "vit", "width": 16, "depth": 1, "heads": 2, "patch": 4, "image": 16}
USE = """
import importlib.util, sys, numpy, sarforge
assert sarforge.__file__.startswith(sys.prefix)
assert not any(map(importlib.util.find_spec, ["ray", "sarforge_platform", "h5py", "s3fs"]))
image = sarforge.read("scene.tif")
numpy.save("embedding.npy", sarforge.load("model").embed(image))
item = next(iter(sarforge.ShardDataset("shards", 16)))
assert sarforge.backbone("model")(item["image"][None], item["level"])[-1].shape == (1, 16, 4, 4)
for uri in ["scene.h5", "scene.nitf", "item.json", "scene.zarr", "s3://bucket/scene.tif"]:
    try:
        sarforge.read(uri)
    except sarforge.SarforgeError as error:
        print(error)
"""


def requirements_in(folder):
    project = tomllib.loads((folder / "pyproject.toml").read_text())["project"]
    return [Requirement(line) for line in project["dependencies"]]


def closure(requirements, found):
    for requirement in requirements:
        for extra in {"", *requirement.extras}:
            own = distribution(requirement.name)
            if (own.name, extra) not in found:
                found[own.name, extra] = own
                needs = map(Requirement, own.requires or ())
                closure(
                    [n for n in needs if not n.marker or n.marker.evaluate({"extra": extra})], found
                )
    return found


def run(*command, cwd=None):
    done = subprocess.run(command, cwd=cwd, env=VARIABLES, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def new_environment(folder):
    """The requirements are links to those of this environment, since installing takes minutes."""
    venv.create(folder, symlinks=True)
    site = Path(sysconfig.get_path("purelib", vars={"base": str(folder)}))
    for own in closure(requirements_in(REPOSITORY / "foundation"), {}).values():
        for top in {file.parts[0] for file in own.files} - {"..", "__pycache__"}:
            if not (site / top).exists():
                (site / top).symlink_to(own.locate_file(top))
    return folder / "bin" / "python"


def test_it_has_few_requirements_and_the_full_package_meets_them():
    light = requirements_in(REPOSITORY / "foundation")
    assert len(light) <= 12
    assert all(bound.operator == ">=" for each in light for bound in each.specifier)
    assert set(light) <= set(requirements_in(REPOSITORY))


@pytest.mark.slow
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_it_loads_a_model_and_embeds_a_geotiff(origin, tmp_path):
    source = tmp_path / "source"
    scratch = shutil.ignore_patterns("__pycache__", "*.egg-info", "build", "dist")
    shutil.copytree(REPOSITORY / "foundation", source / "foundation", symlinks=True, ignore=scratch)
    shutil.copy(REPOSITORY / "LICENSE", source)
    if origin == "wheel":  # built from a source archive, which must then be whole too
        run(sys.executable, "-m", "build", "--no-isolation", "-o", tmp_path, source / "foundation")
        (package,) = tmp_path.glob("*.whl")
    else:
        author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for words in (["init"], ["add", "."], [*author, "commit", "-m", "Test"]):
            run("git", *words, cwd=source)
        package = f"git+{source.as_uri()}#subdirectory=foundation"
    python = new_environment(tmp_path / "environment")
    pip = [sys.executable, "-m", "pip", "--python", python]
    run(*pip, "install", "--no-index", "--no-build-isolation", "--no-compile", package)

    (work := tmp_path / "work").mkdir()
    tiny_model(VIT).save(work / "model")
    write_shard_set(work / "shards", samples := speckled_samples(1, gain=30, is_complex=False))
    place = {"crs": "EPSG:32631", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 5e6)}
    with rasterio.open(
        work / "scene.tif", "w", "GTiff", 32, 32, 1, dtype="float32", **place
    ) as file:
        file.write(samples[0].pixels)
    h5py.File(work / "scene.h5", "w").close()
    (work / "scene.nitf").write_bytes(b"NITF02.10")
    (work / "item.json").write_text('{"type": "Feature", "stac_version": "1.0.0", "assets": {}}')
    (work / "scene.zarr").mkdir()
    (work / "scene.zarr/zarr.json").write_text('{"zarr_format": 3, "node_type": "group"}')
    errors = run(python, "-c", USE, cwd=work).splitlines()

    expected = sarforge.load(work / "model").embed(samples[0].pixels)
    np.testing.assert_allclose(np.load(work / "embedding.npy"), expected, atol=1e-5)
    for error, library in zip(errors, ("h5py", "jbpy", "pystac", "zarr", "s3fs"), strict=True):
        assert f"`pip install {library}`" in error
