"""SAFE at its published settings without SARForge: in plain PyTorch, and from Lightly's MSN parts.

Each yields after every step. Both read the shards with `webdataset` and make the views sample by
sample in a DataLoader, and both use fused attention and fused AdamW.
"""

import copy
import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import timm
import torch
import torch.nn.functional as F
import webdataset
from torch import Tensor, nn
from torch.utils.data import DataLoader

from benchmarks.speed.augmentation import DRAWS, PATCH, numpy_views


def _views(members: dict[str, bytes]) -> list[np.ndarray]:
    planes = np.load(io.BytesIO(members["iq.npy"]))
    row, col = np.random.randint(planes.shape[-1] - PATCH + 1, size=2)
    real, imaginary = planes[0, :, row : row + PATCH, col : col + PATCH].astype(np.float32)
    return numpy_views(real + 1j * imaginary, np.random.rand(DRAWS).tolist())


def _loader(data: Path, batch: int) -> DataLoader:
    """One worker keeps up with ease, and leaves the cores to the network."""
    shards = sorted(map(str, data.glob("*.tar")))
    samples = webdataset.WebDataset(shards, shardshuffle=len(shards)).repeat().shuffle(1000)
    return DataLoader(samples.map(_views), batch, num_workers=1, multiprocessing_context="fork")


def _vit(**options: float) -> nn.Module:
    sizes = {"img_size": 64, "patch_size": 8, "in_chans": 1, "num_classes": 0}
    return timm.create_model(
        "vit_tiny_patch16_224", dynamic_img_size=True, drop_path_rate=0.1, **sizes, **options
    )


def _teacher_of(student: nn.ModuleList) -> nn.ModuleList:
    teacher = copy.deepcopy(student).requires_grad_(False)
    teacher[0].eval()
    return teacher


def _descend(loss: Tensor, optimiser: torch.optim.Optimizer) -> None:
    optimiser.zero_grad()
    loss.backward()
    nn.utils.clip_grad_norm_(optimiser.param_groups[0]["params"], 3)
    optimiser.step()


def plain_steps(data: Path, batch: int) -> Iterator[None]:
    head = nn.Sequential()
    for width in (192, 2048):
        head.extend([nn.Linear(width, 2048, bias=False), nn.BatchNorm1d(2048), nn.GELU()])
    head.append(nn.Linear(2048, 256))
    student = nn.ModuleList([_vit(patch_drop_rate=0.3), head, nn.Linear(256, 192, bias=False)])
    teacher, prototypes = _teacher_of(student), nn.Parameter(torch.randn(512, 192))
    optimiser = torch.optim.AdamW([*student.parameters(), prototypes], 1e-5, fused=True)

    def scores(network: nn.ModuleList, *groups: Tensor) -> Tensor:
        vit, head, last = network
        projected = last(F.normalize(head(torch.cat([vit(group) for group in groups]))))
        return F.normalize(projected) @ F.normalize(prototypes).T

    for clean, large, *small in _loader(data, batch):
        with torch.no_grad():
            targets = torch.softmax(scores(teacher, clean) / 0.04, -1)
        logs = torch.log_softmax(scores(student, large, torch.cat(small)) / 0.1, -1)
        mean = logs.exp().mean(0)
        _descend(-(targets.repeat(5, 1) * logs).sum(1).mean() + mean @ mean.log(), optimiser)
        with torch.no_grad():
            for slow, fast in zip(teacher.parameters(), student.parameters(), strict=True):
                slow.lerp_(fast, 0.0005)
        yield


def lightly_steps(data: Path, batch: int) -> Iterator[None]:
    from lightly.loss import MSNLoss
    from lightly.models.modules import MaskedVisionTransformerTIMM
    from lightly.models.modules.heads import MSNProjectionHead
    from lightly.models.utils import random_token_mask, update_momentum

    vit = MaskedVisionTransformerTIMM(_vit(), pos_embed_initialization="learn")
    student = nn.ModuleList([vit, MSNProjectionHead(192, 2048, 256)])
    teacher, prototypes = _teacher_of(student), nn.Parameter(torch.randn(512, 256))
    optimiser = torch.optim.AdamW([*student.parameters(), prototypes], 1e-5, fused=True)
    criterion = MSNLoss(temperature=0.1, sinkhorn_iterations=0)

    def masked(views: Tensor) -> Tensor:
        kept, _ = random_token_mask((len(views), 1 + (views.shape[-1] // 8) ** 2), mask_ratio=0.3)
        return vit(views, idx_keep=kept)

    for clean, large, *small in _loader(data, batch):
        with torch.no_grad():
            targets = teacher[1](teacher[0](clean))
        anchors = student[1](torch.cat([masked(large), masked(torch.cat(small))]))
        _descend(criterion(anchors, targets, prototypes, target_sharpen_temperature=0.4), optimiser)
        update_momentum(student, teacher, 0.9995)
        yield
