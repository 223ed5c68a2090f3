"""What a run says, keeps and decides when its workers fail."""

from unittest import mock

import pytest
import torch

from sarforge.errors import TrainingError
from sarforge_platform.recipe import load_recipe
from sarforge_platform.train.failures import Failure
from sarforge_platform.train.launch import pretrain
from sarforge_platform.train.ray import placement
from sarforge_platform.train.ray.watchdog import FailureBudget
from sarforge_platform.train.replica import Replica
from support.methods import RECIPES
from support.pretend_gpu import pretend_gpu
from support.shards import speckled_samples, write_shard_set
from support.training import tiny_safe, weights_of

ADVICE = "\nCUDA kernel errors might be asynchronously reported.\nPass CUDA_LAUNCH_BLOCKING=1\n"


def failure(message, step=7):
    return Failure.of(RuntimeError(message), step, "worker 1 on a")


def test_the_cause_is_kept_whichever_end_of_an_error_has_it():
    broken = failure(f"CUDA error: uncorrectable ECC error encountered{ADVICE}")
    assert str(broken).endswith("RuntimeError: CUDA error: uncorrectable ECC error encountered")
    assert broken.is_of_the_gpu
    assert not failure(f"CUDA error: device-side assert triggered{ADVICE}").is_of_the_gpu
    assert str(failure("NCCL error\nLast error:\nNo route to host")).endswith("No route to host")


def test_no_signature_is_written_down(tmp_path):
    failure("cannot read https://me:hunter2@host/a?X-Amz-Signature=abc").record(str(tmp_path))
    [text] = (file.read_text() for file in (tmp_path / "failures").iterdir())
    assert text.count("https://host/a") == 2 and "hunter2" not in text and "abc" not in text


def test_only_the_same_error_at_the_same_step_ends_a_run_early():
    budget = FailureBudget(10)
    for other in (failure("rank 3: bad shape", 6), failure("reset"), *[Failure("died")] * 2):
        budget.check_is_new(other)
    budget.check_is_new(failure("rank 3: bad shape"))
    with pytest.raises(TrainingError, match=r"twice after 7 steps.*rank 5: bad shape"):
        budget.check_is_new(failure("rank 5: bad shape"))


@pytest.mark.parametrize(
    ("workers", "grows", "has_seen_a_good_gpu", "goes_on"),
    [
        (4, False, False, True),
        (5, False, True, False),
        (5, True, True, True),
        (5, True, False, False),
    ],
)
def test_a_bad_node_is_left_out_if_others_suffice_or_good_ones_may_come(
    monkeypatch, workers, grows, has_seen_a_good_gpu, goes_on
):
    nodes = {"head": {"CPU": 8}, "a": {"CPU": 8, "GPU": 4}, "b": {"CPU": 8, "GPU": 4}}
    monkeypatch.setattr(placement, "_live_nodes", lambda: nodes)
    monkeypatch.setattr(placement.cluster, "seems_to_grow", lambda: grows)
    room = placement.Placement({"CPU": 1, "GPU": 1}, None, {}, set(), has_seen_a_good_gpu)
    assert room.leave_out({"a"}, workers) == goes_on
    assert room.labels == ({"ray.io/node-id": "!in(a)"} if goes_on else None)


def test_a_gpu_trains_with_its_teacher_in_every_step(tmp_path):
    write_shard_set(tmp_path, speckled_samples(16, channels=2))
    name, *tiny = RECIPES["safe-distill"]
    own = "method.teacher.model=timm:test_resnet:random", "cluster={workers: 0, gpus: true}"
    with pretend_gpu() as counts:
        recipe = load_recipe(name, [*tiny, *own, "train={steps: 2, batch: 4}"])
        summary = pretrain(recipe, tmp_path, tmp_path / "run")
    assert counts["uploads"] and summary.model and summary.metrics["loss/teacher"] > 0


def test_the_advice_for_a_full_gpu_can_be_followed_in_the_same_folder(tmp_path):
    write_shard_set(tmp_path, speckled_samples(16))
    run, settings = tmp_path / "run", ["train.steps=2", "cluster.gpus=true"]
    full = torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB")
    with pretend_gpu() as counts:
        with (
            mock.patch.object(Replica, "backward", side_effect=full),
            pytest.raises(TrainingError, match=r"activation_checkpointing.*train\.accumulate"),
        ):
            pretrain(tiny_safe(*settings), tmp_path, run)
        pretrain(tiny_safe(*settings, "train.accumulate=2"), tmp_path, run)
    assert counts["uploads"] and all(weight.isfinite().all() for weight in weights_of(run).values())
    [text] = (file.read_text() for file in (run / "failures").iterdir())
    assert "Tried to allocate 2.00 GiB" in text and "in train_step" in text
