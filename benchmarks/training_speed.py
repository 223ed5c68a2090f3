"""SAFE's training speed, each part beside the plain way to do it. Run it alone on the machine.

With AWS_ENDPOINT_URL set, --bucket also measures the wait for data from S3.
"""

import argparse
import copy
import io
import itertools
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import ray.data
import timm
import torch
import torch.nn.functional as F
import webdataset
from stream_scaling import SAMPLES_PER_SHARD, shard_set
from torch import nn
from torch.utils.data import DataLoader

from sarforge import storage
from sarforge.batch import Batch
from sarforge.draws import Draws
from sarforge.methods.safe_views import ViewsConfig, make_views
from sarforge.signal.scaling import LogScaling
from sarforge_platform.cli.output import table
from sarforge_platform.cluster import connect, usable_cores
from sarforge_platform.recipe import load_recipe
from sarforge_platform.stream.ray_blocks import ray_blocks
from sarforge_platform.train.job import Job
from sarforge_platform.train.launch import pretrain
from sarforge_platform.train.logs import read_metrics

BATCH, PATCH, SHARDS = 64, 100, 64
VIEWS = ViewsConfig()


def rates(
    steps: Iterator[object], samples: int, warm_up: int, block: int, blocks: int = 3
) -> list[float]:
    """Samples a second in each of several blocks of steps."""
    assert len(list(itertools.islice(steps, warm_up))) == warm_up
    found = []
    for _ in range(blocks):
        start = time.perf_counter()
        count = sum(1 for _ in itertools.islice(steps, block))
        found.append(count * samples / (time.perf_counter() - start))
    return found


def repeatedly(work: Callable[[], object]) -> Iterator[object]:
    return (work() for _ in itertools.count())


def decode_patch(members: dict) -> np.ndarray:
    planes = members["iq.npy"]
    planes = np.load(io.BytesIO(planes)) if isinstance(planes, bytes) else planes
    row, col = np.random.randint(planes.shape[-1] - PATCH + 1, size=2)
    return planes[0, :, row : row + PATCH, col : col + PATCH].astype(np.float32)


def views_of_one(planes: np.ndarray) -> list[torch.Tensor]:
    """The product's own views, made for one sample."""
    pixels, key = torch.complex(*torch.from_numpy(planes))[None, None], torch.randint(2**62, (1,))
    batch = Batch(pixels, torch.tensor([True]), torch.tensor([[[True]]]), key, key)
    views = make_views(batch, VIEWS, LogScaling(), Draws(key))
    return [view[0] for view in (views.teacher, *views.student.values())]


def loader(data: Path, *steps: Callable) -> DataLoader:
    dataset = webdataset.WebDataset(sorted(map(str, data.glob("*.tar"))), shardshuffle=SHARDS)
    dataset = dataset.repeat().shuffle(1000)
    for step in steps:
        dataset = dataset.map(step)
    return DataLoader(dataset, BATCH, num_workers=usable_cores())


def plain_network() -> nn.ModuleList:
    vit = timm.create_model(
        "vit_tiny_patch16_224", img_size=64, patch_size=8, in_chans=1, num_classes=0,
        dynamic_img_size=True, drop_path_rate=0.1, patch_drop_rate=0.3,
    )  # fmt: skip
    hidden = [[nn.Linear(n, 2048), nn.BatchNorm1d(2048), nn.GELU()] for n in (192, 2048)]
    head = nn.Sequential(*hidden[0], *hidden[1], nn.Linear(2048, 256))
    return nn.ModuleList([vit, head, nn.Linear(256, 192)])


def plain_loop(data: Path) -> Iterator[None]:
    """The published settings, with timm's ViT and per-sample augmentation in a DataLoader."""
    student, prototypes = plain_network(), nn.Parameter(torch.randn(512, 192))
    teacher = copy.deepcopy(student).requires_grad_(False)
    teacher[0].eval()
    optimiser = torch.optim.AdamW([*student.parameters(), prototypes])

    def scores(network: nn.ModuleList, groups: list[torch.Tensor]) -> torch.Tensor:
        projected = network[2](F.normalize(network[1](torch.cat([network[0](g) for g in groups]))))
        return F.normalize(projected) @ F.normalize(prototypes).T

    for clean, large, *small in loader(data, decode_patch, views_of_one):
        with torch.no_grad():
            targets = torch.softmax(scores(teacher, [clean]) / 0.04, -1)
        logs = torch.log_softmax(scores(student, [large, torch.cat(small)]) / 0.1, -1)
        mean = logs.exp().mean(0)
        loss = -(targets.repeat(5, 1) * logs).sum(1).mean() + (mean * mean.log()).sum()
        optimiser.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(student.parameters(), 3)
        optimiser.step()
        with torch.no_grad():
            for slow, fast in zip(teacher.parameters(), student.parameters(), strict=True):
                slow.lerp_(fast, 0.0005)
        yield


def logged(recipe: str, data: storage.Uri, out: storage.Uri, name: str, steps: int) -> list[float]:
    """A figure of a Ray Train run, for each of three intervals after the first."""
    storage.remove(out)
    overrides = [f"train={{steps: {5 * steps}, batch: {BATCH}, log_every: {steps}}}"]
    pretrain(load_recipe(recipe, overrides), data, out)
    return [record[name] for record in read_metrics(out)[1:4]]


def our_batches(data: Path) -> list[float]:
    job = Job.open(load_recipe("safe", [f"train={{steps: 999, batch: {BATCH}}}"]), data, data)
    with closing(job.batches(1, read=partial(ray_blocks, readers=usable_cores()))) as batches:
        return rates(batches, BATCH, 96, 96)


def ray_webdataset(data: Path) -> list[float]:
    dataset = ray.data.read_webdataset(sorted(map(str, data.glob("*.tar"))))
    batches = dataset.map(lambda row: {"patch": decode_patch(row)}).iter_batches(batch_size=BATCH)
    return rates(iter(batches), BATCH, *[SHARDS * SAMPLES_PER_SHARD // BATCH // 4] * 2)


def augmentation() -> tuple[list[float], list[float]]:
    planes, keys = np.random.randn(BATCH, 2, PATCH, PATCH).astype(np.float32), torch.arange(BATCH)
    pixels = torch.complex(*torch.from_numpy(planes).unbind(1))[:, None]
    batch = Batch(pixels, keys >= 0, torch.ones(BATCH, 1, 1, dtype=torch.bool), keys, keys)
    together = repeatedly(lambda: make_views(batch, VIEWS, LogScaling(), Draws(keys)))
    singly = repeatedly(lambda: [views_of_one(sample) for sample in planes])
    return rates(together, BATCH, 3, 20), rates(singly, BATCH, 1, 5)


def spread(values: list[float]) -> str:
    return f"{np.median(values):,.1f} ({min(values):,.1f} to {max(values):,.1f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/training_speed"))
    parser.add_argument("--bucket", help="such as s3://sarforge/speed")
    arguments = parser.parse_args()
    out = arguments.out.resolve()
    data = shard_set(out, SHARDS)
    plain = rates(plain_loop(data), BATCH, 2, 2)
    in_loader = rates(iter(loader(data, decode_patch)), BATCH, 96, 96)
    pairs = {"Views, against sample by sample": augmentation()}
    with connect():
        ours = our_batches(data)
        pairs["Batches, against read_webdataset"] = ours, ray_webdataset(data)
        pairs["Batches, against the webdataset loader"] = ours, in_loader
        pairs["Training, against a plain loop"] = (
            logged("safe", data, out / "run", "samples_per_s", 2),
            plain,
        )
        rows = [
            (n, *map(spread, p), f"{np.median(p[0]) / np.median(p[1]):.2f}")
            for n, p in pairs.items()
        ]
        print(table(("Samples a second", "SARForge", "Baseline", "Ratio"), rows), flush=True)
        if arguments.bucket:
            small = shard_set(out, 16)
            for name in storage.list_names(small):
                storage.write_bytes(
                    f"{arguments.bucket}/shards/{name}", (small / name).read_bytes()
                )
            waits = logged(
                "safe-cpu", f"{arguments.bucket}/shards", out / "run", "data_wait_share", 40
            )
            print(f"safe-cpu waits for S3 for {spread([100 * w for w in waits])}% of its time.")


if __name__ == "__main__":
    main()
