"""What a run leaves for others: the frozen checkpoint, and pictures of the method's views."""

import io
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from sarforge import storage
from sarforge.data.batch import Batch
from sarforge.methods.base import Method
from sarforge.models.checkpoint import FINGERPRINTS, Checkpoint, ModelInfo, write_checkpoint
from sarforge_platform.train.job import Job
from sarforge_platform.train.run_folder import MODEL
from sarforge_platform.train.run_folder import PREVIEWS as PREVIEWS
from sarforge_platform.train.warm_start import initial_checkpoint

_PREVIEW_SAMPLES = 8


def model_info(job: Job, method: Method, step: int) -> ModelInfo:
    """The config.json of the run's frozen checkpoint."""
    return ModelInfo(
        network=method.frozen().config.model_dump(mode="json"),
        method=job.recipe.method.name,
        patch=job.recipe.data.patch,
        classes=job.manifest.classes,
        steps=step,
        data=(job.training_data(),),
        recipe=job.recipe.resolved(),
    )


def write_model(job: Job, method: Method, weights: Mapping[str, Tensor]) -> None:
    """The checkpoint records all it was trained on, including the data of its warm start."""
    files = [path for sensor in job.sensors.values() for path in sensor.fingerprints]
    fingerprints = b"".join(storage.read_bytes(storage.join(job.data, path)) for path in files)
    info = model_info(job, method, job.steps)
    if (taught := job.taught) is not None:
        info.teachers, info.data_is_known = taught.teachers, taught.data_is_known
        info.data = taught.data + info.data
        fingerprints = storage.read_bytes(storage.join(taught.uri, FINGERPRINTS)) + fingerprints
    if (initial := initial_checkpoint(job)) is not None:
        info.data = initial.info.data + info.data
        info.data_is_known &= initial.info.data_is_known
        info.public_weights, info.credit = initial.info.public_weights, initial.info.credit
        info.teachers = (
            *(t for t in initial.info.teachers if t not in info.teachers),
            *info.teachers,
        )
        fingerprints = initial.fingerprints + fingerprints
    write_checkpoint(storage.join(job.out, MODEL), Checkpoint(info, weights, fingerprints))


@torch.no_grad()
def write_previews(job: Job, weights: Mapping[str, Tensor], batch: Batch) -> None:
    """Made by a copy of the method, since the one in training may be sharded over workers."""
    method = job.build_method(with_teacher=False).eval()
    method.frozen().load_state_dict(weights)
    spread = batch[:: max(1, len(batch) // _PREVIEW_SAMPLES)][:_PREVIEW_SAMPLES]
    if views := method.previews(spread):
        buffer = io.BytesIO()
        arrays = {name: view.float().cpu().numpy() for name, view in views.items()}
        np.savez_compressed(buffer, allow_pickle=False, **arrays)
        storage.write_bytes(storage.join(job.out, PREVIEWS), buffer.getvalue())
