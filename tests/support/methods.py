"""Every built-in method at a tiny size, with a batch that suits them all."""

import torch

from sarforge.data.batch import Batch
from sarforge.methods import build_method
from sarforge.methods.base import DataSummary
from sarforge.methods.teacher import FrozenTeacher
from sarforge.nets import build_network
from sarforge_platform.recipe import load_recipe
from sarforge_platform.train.replica import Replica
from sarforge_platform.train.taught import teacher_config
from support.training import TINY_GENERAL, TINY_SAFE

DATA = DataSummary(
    32, 1, layers=("despeckled", "height", "mask"), classes=("a", "b"), class_pixels=(3, 1)
)
RECIPES = {
    "safe": ("safe-cpu", *TINY_SAFE),
    "safe from looks": (
        "safe-cpu-looks",
        "method.network={stem: [4, 8], width: 8, heads: 2, window: 16, neck: [16, 8]}",
        "method={views: {global_size: 16}, prototype_width: 8, prototypes: 8}",
    ),
    "safe general": ("safe-general-cpu", *TINY_GENERAL),
    "public stem": (
        "safe-general-cpu",
        *TINY_GENERAL,
        "method.network.public_stem=test_efficientnet",
    ),
    "safe-distill": (
        "safe-distill",
        "method.network={stem: [4, 8, 8, 8], stem_depth: [1, 0], depth: 1, heads: 2, window: 32}",
        "method.network={decoder: [8, 8], taught: 8, neck: [16, 8]}",
        "data.patch=32",
        "cluster.precision=auto",
    ),
    "merlin": ("merlin-cpu", "method.network.width=8"),
    "despeckle-amplitude": ("despeckle-amplitude-cpu", "method.network.width=4"),
    "merlin-multitask": ("merlin-multitask-cpu",),
    "im2height": ("im2height-cpu",),
    "scene-clustering": ("scene-clustering-cpu", "method.network.width=8", "method.views.size=32"),
}


def replica_of(method, *overrides, state=None, device="cpu"):
    name, *tiny = RECIPES[method]
    recipe = load_recipe(name, [*tiny, "train.batch=8", *overrides])
    torch.manual_seed(0)
    built = build_method(recipe.method, DATA)
    if teacher_config(recipe):
        network = build_network({"name": "public", "model": "test_resnet"})
        built.teacher = FrozenTeacher(network, 4, [DATA.patch], recipe.method.network.taught)
        built.teacher.fit([torch.rand(4, 4, DATA.patch, DATA.patch)])
    return Replica(built, recipe, 10, torch.device(device), state)


def channels_of(replica):
    return 2 if replica.method.pairs_channels else replica.method.frozen().config.channels


def global_batch(seed=0, channels=1):
    """Only the first three of eight samples have labels, so a second worker gets none."""
    torch.manual_seed(seed)
    plane, unlabelled = (8, 32, 32), (torch.arange(8) >= 3)[:, None, None]
    pixels = torch.randn(8, channels, 32, 32, dtype=torch.complex64)
    pixels *= 0.5 + torch.rand(8, 1, 1, 32)
    return Batch(
        pixels=pixels.abs() + 0j if channels == 4 else pixels,  # joined channels have no phase
        is_look=torch.arange(8) % 3 == 0,
        is_complex=torch.ones(8, dtype=torch.bool),
        valid=torch.rand(plane) < torch.linspace(0.5, 1, 8)[:, None, None],
        keys=torch.randint(2**62, (8,)),
        ids=torch.arange(8) + 8 * seed,
        mask=torch.randint(2, plane).masked_fill(unlabelled, -1),
        height_m=torch.rand(plane).masked_fill(unlabelled, torch.nan),
        despeckled=(0.5 + torch.rand(8, channels, 32, 32)).masked_fill(
            ~unlabelled[:, None], torch.nan
        ),
    )
