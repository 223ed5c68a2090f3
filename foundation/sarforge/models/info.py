"""What a checkpoint says of itself in config.json. Imports no torch."""

from typing import Any

from pydantic import BaseModel

from sarforge.version import VERSION

FORMAT_VERSION = 1


class TrainingData(BaseModel):
    """One set of data that a model has learned from."""

    digest: str
    """Of the shard set, or of the labelled images that a head was fitted to."""
    samples: int
    sensors: dict[str, dict[str, Any]]
    """For each sensor: kind, channels, level and samples. Where they are recorded, also
    range_axis, spacing, labelled, and polarisations: each list of them, in the order that the
    network saw.
    """


class Teacher(BaseModel):
    """A frozen model whose maps another was trained to predict."""

    name: str
    """Such as "hf:facebook/dinov2-small"."""
    credit: str | None = None
    """Its authors and licence."""


class ModelInfo(BaseModel):
    """What a checkpoint's config.json records of the model and its training."""

    format_version: int = FORMAT_VERSION
    """The version of the checkpoint's format."""
    network: dict[str, Any]
    """The network's config, log scaling included."""
    level_rule: str = "geometric-mean-amplitude"
    """What pixels are divided by before the network sees them."""
    method: str
    """The name of the method that trained it."""
    patch: int | None = None
    """Side of the images that the network saw in training."""
    classes: tuple[str, ...] = ()
    """The name of each class that it predicts, by index."""
    steps: int = 0
    """The number of optimiser steps in its run."""
    recipe: dict[str, Any] = {}
    """The recipe of its run, with every key resolved."""
    data: tuple[TrainingData, ...] = ()
    """All it was trained on, a warm start's data first."""
    data_is_known: bool = True
    """False if the weights come, even in part, from training that SARForge has no record of."""
    public_weights: str | None = None
    """The public model, such as "timm:resnet18", that the weights are or began as."""
    teachers: tuple[Teacher, ...] = ()
    """The frozen models whose maps it learned from, a warm start's first."""
    credit: str | None = None
    """Authors and licence of imported weights."""
    evaluations: tuple[dict[str, Any], ...] = ()
    """Scores that belong to these weights, such as a head's held-out score, as the card shows."""
    code_version: str = VERSION
    """The release of SARForge that wrote it."""
    sha256: dict[str, str] = {}
    """The checksums of the weights and the fingerprints, by file name."""
