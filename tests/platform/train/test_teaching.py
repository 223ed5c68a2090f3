import json
import logging
from dataclasses import replace

import numpy as np
import pytest
import torch

import sarforge
from sarforge.data.shards.manifest import read_manifest
from sarforge.data.shards.tar import read_shard
from sarforge.errors import ConfigError, DataError
from sarforge.methods.teacher import FrozenTeacher
from sarforge.nets.base import Network, NetworkConfig
from sarforge_eval.audit import audit, gather_evidence
from sarforge_platform.recipe import load_recipe
from sarforge_platform.train import taught_shards
from sarforge_platform.train.job import Job
from sarforge_platform.train.launch import pretrain
from sarforge_platform.train.teaching import with_teacher
from support.methods import RECIPES
from support.public import write_timm_folder
from support.shards import speckled_samples, write_shard_set
from support.training import assert_same_weights

SHORT = "train={steps: 4, batch: 8, log_every: 1, checkpoint_every: 2}"


@pytest.fixture(scope="module")
def teacher(tmp_path_factory):
    folder = tmp_path_factory.mktemp("teacher")
    write_timm_folder(folder, card="---\nlicense: cc-by-nc-4.0\n---\n")
    return folder


@pytest.fixture
def recipe(teacher):
    tiny = [*RECIPES["safe-distill"][1:], SHORT, f"method.teacher.model={teacher}"]
    here = "cluster={workers: 0, cpus_per_worker: 1, precision: float32}"
    return lambda *overrides: load_recipe("safe-distill-cpu", [*tiny, here, *overrides])


@pytest.fixture
def data(tmp_path):
    scenes = speckled_samples(24, "scenes", side=64, gain=100, channels=2)
    write_shard_set(tmp_path / "data", scenes + speckled_samples(12, "objects", channels=3))
    return tmp_path / "data"


class Blocks(Network):
    """Each cell's mean amplitude, a copy of it, and the cell's column."""

    strides, joins_channels = (8,), True

    def __init__(self):
        super().__init__()
        self.config, self.norm = NetworkConfig(name="blocks", channels=4), torch.nn.BatchNorm2d(1)

    def pyramid(self, pixels):
        mean = self.norm(torch.nn.functional.avg_pool2d(pixels[:, :1], 8))
        return [torch.cat([mean, 3 * mean, 0 * mean + torch.arange(mean.shape[3])], 1)]


def test_a_teacher_stays_frozen_and_its_components_tell_content_and_not_place():
    torch.manual_seed(0)
    pixels = torch.rand(2000, 1, 2, 2).repeat_interleave(8, 2).repeat_interleave(8, 3)
    teacher = FrozenTeacher(Blocks(), 4, [16], 1).train()
    teacher.fit([pixels])
    maps = teacher(pixels)
    assert teacher.network.norm.num_batches_tracked == 0 and not maps.requires_grad
    assert maps.square().mean() == pytest.approx(1, abs=0.05)
    assert abs(np.corrcoef(maps.flatten(), pixels[..., ::8, ::8].flatten())[0, 1]) > 0.99


def test_stored_maps_are_those_of_the_patches_that_they_come_with(recipe, data, tmp_path):
    no_context = recipe("train.batch=80", "method.teacher.context=32")
    stored = with_teacher(Job.open(no_context, data, tmp_path / "stored"))
    online = Job.open(recipe("train.batch=80", "method.teacher.online=true"), data, tmp_path / "on")
    batch = next(stored.batches(4))[0]
    scenes = batch[~batch.is_look]
    wanted = with_teacher(online).build_method().teacher(scenes.pixels.real)
    assert len(scenes) == 54 and not batch[batch.is_look].teacher.any()
    torch.testing.assert_close(scenes.teacher, wanted, rtol=0.02, atol=0.02)
    assert 0.5 < scenes.pixels.real.log().mean().exp() < 2  # levelled once


@pytest.mark.parametrize("crop", ["random", "centre"])
def test_a_patch_from_within_the_teachers_context_gets_its_own_cells(
    recipe, data, tmp_path, monkeypatch, crop
):
    def cell_means(teacher, amplitude):
        return torch.nn.functional.avg_pool2d(amplitude, 8).repeat(1, 2, 1, 1)

    monkeypatch.setattr(FrozenTeacher, "forward", cell_means)
    settings = recipe("train.batch=80", "method.teacher.context=48", f"data.crop={crop}")
    job = with_teacher(Job.open(settings, data, tmp_path / "run"))
    shards = [shard for shard in read_manifest(job.taught.uri).shards if shard.layers]
    sides = {s.pixels.shape[1] for shard in shards for s in read_shard(job.taught.uri, shard)}
    assert sides == {32, 48}  # a halved tile of 64² has no room for more than the patch
    batch = next(job.batches(4))[0]
    scenes = batch[~batch.is_look]
    wanted = cell_means(None, scenes.pixels.real)
    torch.testing.assert_close(scenes.teacher, wanted, rtol=0.005, atol=0.005)


def test_two_polarisations_are_never_made_alike(recipe, tmp_path):
    looks = speckled_samples(8, "objects", channels=2)
    manifest = write_shard_set(tmp_path, looks)
    job = Job.open(recipe("method.lambda_teacher=0"), tmp_path, tmp_path / "run")
    named = manifest.sensors["objects"].model_copy(update={"polarisations": ("VV", "VH")})
    polarised = replace(job, manifest=manifest.model_copy(update={"sensors": {"objects": named}}))
    for one, is_alike in ((job, False), (polarised, True)):
        views = one.build_method().previews(next(one.batches(4))[0])
        assert torch.equal(views["student"], views["moving average"]) == is_alike


def test_later_runs_find_the_maps_and_other_data_gets_its_own(recipe, data, tmp_path, monkeypatch):
    first = with_teacher(Job.open(recipe(), data, tmp_path / "a")).taught
    assert sum(s.samples for s in read_manifest(first.uri).shards if s.layers) == round(32 * 0.67)
    with monkeypatch.context() as patch:
        patch.setattr(taught_shards, "fit_teacher", None)
        again = recipe("train.seed=1", "method.lambda_contrast=1")
        assert with_teacher(Job.open(again, data, tmp_path / "b")).taught == first
    write_shard_set(data, speckled_samples(12, "scenes", side=64, seed=1))
    assert with_teacher(Job.open(recipe(), data, tmp_path / "c")).taught.key != first.key


def test_maps_go_to_the_run_if_the_shard_set_takes_none(recipe, data, tmp_path, caplog):
    (data / "taught").write_text("A file, so that no folder can be made here.")
    with caplog.at_level(logging.WARNING):
        taught = with_teacher(Job.open(recipe(), data, tmp_path / "run")).taught
    assert taught.uri.startswith(str(tmp_path / "run")) and "run's folder" in caplog.text


@pytest.mark.parametrize("online", ["false", "true"])
def test_a_resumed_run_needs_no_teacher_and_ends_with_the_same_weights(
    recipe, data, tmp_path, online, monkeypatch
):
    settings = recipe(f"method.teacher.online={online}")
    pretrain(settings, data, tmp_path / "whole")
    assert pretrain(settings, data, tmp_path / "paused", lambda r: r["step"] == 2).model is None
    monkeypatch.setattr("sarforge_platform.train.teaching.load", None)
    pretrain(settings, data, tmp_path / "paused")
    assert_same_weights(tmp_path / "whole", tmp_path / "paused")


def test_the_checkpoint_its_card_and_the_audit_name_the_teacher_and_its_licence(
    recipe, data, tmp_path
):
    pretrain(recipe(), data, tmp_path / "first")
    further = recipe(f"train.init={tmp_path / 'first'}", "method.lambda_teacher=0")
    pretrain(further, data, tmp_path / "second")
    for run in (tmp_path / "first", tmp_path / "second"):
        (teacher,) = json.loads((run / "model/config.json").read_text())["teachers"]
        found = audit(sarforge.load(run), gather_evidence([], []))
        assert found.verdict == "pretraining data unknown" and teacher["name"] in found.reason
        for text in (teacher["credit"], (run / "model/README.md").read_text(), found.reason):
            assert "cc-by-nc-4.0, which forbids commercial use" in text


def test_the_student_learns_the_teachers_map(recipe, data, tmp_path):
    records = []
    longer = recipe(
        "train={steps: 80, batch: 8, log_every: 10, checkpoint_every: null}",
        "method={lambda_contrast: 0, lambda_statistics: 0}",
        "method.network={stem: [8, 16, 32, 16], decoder: [32, 8]}",
    )
    pretrain(longer, data, tmp_path / "run", records.append)
    assert records[-1]["loss/teacher"] < 0.75 * records[0]["loss/teacher"]


def test_a_teacher_that_cannot_be_had_or_has_nothing_to_see_is_explained(recipe, data, tmp_path):
    with pytest.raises(ConfigError, match=r"method\.teacher\.model: .*missing.*lambda_teacher=0"):
        pretrain(recipe(f"method.teacher.model={tmp_path / 'missing'}"), data, tmp_path / "a")
    with pytest.raises(DataError, match=r"has only looks \(objects\)"):
        pretrain(recipe("data.weights={scenes: 0, objects: 1}"), data, tmp_path / "b")


def test_a_damaged_shard_is_named_and_leaves_no_half_set_behind(recipe, data, tmp_path):
    for shard in read_manifest(data).shards:
        if shard.sensor == "objects":
            (data / shard.path).write_bytes(b"cut short")
    with pytest.raises(DataError, match=r"\.tar: truncated"):
        pretrain(recipe(), data, tmp_path / "run")
    assert not list((data / "taught").rglob("*.tar"))
