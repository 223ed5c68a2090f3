"""Runs cases on two gloo workers in one go, since starting them takes seconds."""

import sys
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist

from sarforge.core.distributed import all_mean, rank, world_size
from sarforge_platform.stream.plan import worker_slots
from sarforge_platform.train.replica import whole
from support.methods import RECIPES, channels_of, global_batch, replica_of
from support.sync_kernels import sync_kernels

CASES = {
    **{method: (method,) for method in RECIPES},
    **{f"unequal {method}": (method, "train.batch=7") for method in RECIPES},
    "unequal accumulated": ("merlin", "train={batch: 6, accumulate: 2}"),
    "accumulated": ("safe", "train.accumulate=2"),
    "accumulated multitask": ("merlin-multitask", "train.accumulate=2"),
    "activation checkpointing": ("safe", "cluster.activation_checkpointing=true"),
    "fsdp": ("safe", "cluster.fsdp=true"),
    "fsdp multitask": ("merlin-multitask", "cluster.fsdp=true"),
    "sharded stem": ("public stem", "cluster={fsdp: true, activation_checkpointing: true}"),
    "sharded teacher": ("safe-distill", "cluster={fsdp: true, activation_checkpointing: true}"),
    "sync kernels": ("public stem", "train.batch=7"),
}


def own_share(batch, train):
    slots = worker_slots(train.batch, rank(), world_size(), train.accumulate)
    return batch[slots.start : slots.stop]


def plain(case):
    """The same training, with no memory-saving option."""
    return [word for word in CASES[case] if not word.startswith("cluster.")]


def average_pool(pool, image):
    return torch.nn.functional.avg_pool2d(image, pool.kernel_size, pool.stride, pool.padding)


# Rounding can put one ReLU in a million on the other side of its kink, which moves a gradient by
# far more than rounding. So can a near tie in a max pool. Smooth stand-ins keep this test tight.
@mock.patch("torch.nn.MaxPool2d.forward", average_pool)
@mock.patch("torch.nn.functional.relu", torch.nn.functional.silu)
def second_step(arguments, first_steps):
    """Resumes one worker's first step under `arguments`, and gives the second step's outcome."""
    method, *overrides = arguments
    replica = replica_of(method, *overrides, state=first_steps[method])
    batch = own_share(global_batch(1, channels_of(replica)), replica.recipe.train)
    scalars = replica.backward(batch)
    gradients = {
        n: whole(p.grad).clone() for n, p in replica.method.named_parameters() if p.grad is not None
    }
    replica = replica_of(method, *overrides, state=first_steps[method])
    replica.train_step(batch, 1)
    return {
        "scalars": {n: all_mean(s) for n, s in scalars.items()},
        "gradients": gradients,
        "buffers": {n: b.clone() for n, b in replica.method.named_buffers()},
        "state": replica.state(),
    }


def second_step_of(case, first_steps):
    with sync_kernels() if case == "sync kernels" else nullcontext():
        return second_step(CASES[case], first_steps)


def first_step(method):
    replica = replica_of(method)
    replica.train_step(global_batch(0, channels_of(replica)), 0)
    return replica.state()


if __name__ == "__main__":
    folder, index = Path(sys.argv[1]), int(sys.argv[2])
    first_steps = torch.load(folder / "first.pt")
    dist.init_process_group(
        "gloo", init_method=(folder / "group").as_uri(), rank=index, world_size=2
    )
    torch.save({case: second_step_of(case, first_steps) for case in CASES}, folder / f"{index}.pt")
    dist.destroy_process_group()
