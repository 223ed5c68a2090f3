"""What the trainer does to the public networks inside a method."""

import copy

import pytest
import timm
import torch
from torch import nn

from sarforge.methods.base import Losses, Method
from sarforge.nets.layers.batch_norm import (
    GlobalBatchNorm,
    use_global_batch_norm,
    use_local_batch_norm,
)
from sarforge_platform.recipe import ClusterConfig
from sarforge_platform.train.blocks import find_blocks
from sarforge_platform.train.replica import Replica, check_parallelism
from support.methods import global_batch
from support.training import tiny_safe


class Distillation(Method):
    def __init__(self, teacher):
        super().__init__()
        self.student = timm.create_model("test_resnet", num_classes=4).eval()
        self.teacher = timm.create_model(teacher, num_classes=4).eval().requires_grad_(False)

    def forward(self, batch):
        image = batch.pixels.abs().expand(-1, 3, -1, -1)
        return Losses({"error": (self.student(image) - self.teacher(image)).square().mean()})


def test_a_frozen_teacher_stays_in_eval_mode_while_its_student_trains():
    method = Distillation("test_efficientnet")
    before = copy.deepcopy(method.teacher.state_dict())
    Replica(method, tiny_safe(), 10, torch.device("cpu")).train_step(global_batch(), 0)
    torch.testing.assert_close(method.teacher.state_dict(), before, rtol=0, atol=0)
    assert method.student.bn1.num_batches_tracked == 1


@pytest.mark.parametrize(
    "name", ["vit_large_patch14_dinov2", "resnet50", "convnext_tiny", "tf_efficientnet_lite0"]
)
def test_most_of_a_public_teacher_is_in_blocks(name):
    with torch.device("meta"):
        method = Distillation(name)
    in_blocks = [p for block in find_blocks(method) for p in block.parameters()]
    assert len(set(in_blocks)) == len(in_blocks)
    assert sum(p.numel() for p in in_blocks) > 0.85 * sum(p.numel() for p in method.parameters())


def test_timms_batch_norms_keep_their_activation_when_made_global_and_local_again():
    network, image = timm.create_model("test_efficientnet"), torch.randn(4, 3, 32, 32)
    expected, kinds = network(image), [type(module) for module in network.modules()]
    assert use_global_batch_norm(network) == [] and isinstance(network.bn1, GlobalBatchNorm)
    assert network(image).equal(expected)
    use_local_batch_norm(network)
    assert [type(module) for module in network.modules()] == kinds


def test_a_batch_norm_that_stays_local_is_named(caplog):
    method = Method()
    method.own = type("OwnNorm", (nn.BatchNorm2d,), {})(4)
    check_parallelism(method, ClusterConfig(workers=1))
    assert not caplog.text
    check_parallelism(method, ClusterConfig(workers=2))
    assert "own is a batch norm of an unknown kind" in caplog.text
