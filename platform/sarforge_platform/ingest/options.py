"""What a user can choose about an ingest."""

import os
from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from sarforge.core.settings import Settings
from sarforge.io import ReadOptions, Scene
from sarforge.io.labels import LabelFile, VectorOptions, open_label
from sarforge.io.products import Product

MIN_SIDE = 32
"""The smallest tile, and the smallest scene that is kept."""
MAX_SENSOR_NAME = 100


class IngestOptions(Settings):
    """The settings of an ingest. Each matches a flag of `sarforge ingest`."""

    sensor: str | None = None
    """One name for all the scenes. By default it comes from metadata, else from folder names."""
    tile: int = Field(default=128, ge=MIN_SIDE, le=4096)
    """Side of a sample in pixels."""
    overlap: int = Field(default=0, ge=0)
    """Pixels that neighbouring tiles share."""
    min_valid: float = Field(default=0.5, gt=0, le=1)
    """A tile with a smaller share of valid pixels is empty."""
    masks: str | None = None
    """A folder of class masks named after the scenes, or one scene's file; or shapes for all."""
    heights: str | None = None
    """Likewise, height rasters in metres."""
    classes: tuple[str, ...] = ()
    """Names of the mask classes in the order of their values, or entries such as "255=water"."""
    mask_nodata: tuple[str, ...] = ()
    """Mask values that mean unlabelled."""
    height_nodata: float | None = None
    """The height that means unknown."""
    attribute: str | None = None
    """The attribute that holds the class, if `masks` is a file of shapes."""
    background: str | None = None
    """The class of the pixels outside every shape. By default they have no label."""
    height_attribute: str | None = None
    """The attribute that holds the height, if `heights` is a file of shapes."""
    height_background: str | None = None
    """The height of the pixels outside every shape. By default it is unknown."""
    condition: bool = True
    """Deramp, centre and symmetrise complex tiles."""
    shard_mb: float = Field(default=24, gt=0, le=256)
    """The size that shards aim for, in MiB."""
    strict: bool = False
    """Add nothing if any scene fails."""
    local: bool = False
    """Work in this process, without Ray."""
    read: ReadOptions = ReadOptions()
    """Calibration, and whatever a file leaves ambiguous."""

    @field_validator("masks", "heights", mode="before")
    @classmethod
    def _path_as_text(cls, value: Any) -> Any:
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    @field_validator("classes", "mask_nodata", mode="before")
    @classmethod
    def _split_at_commas(cls, value: Any) -> Any:
        if isinstance(value, str):
            return [entry.strip() for entry in value.split(",")]
        return () if value is None else value

    @field_validator("sensor")
    @classmethod
    def _is_a_name(cls, name: str | None) -> str | None:
        if name is None:
            return None
        if not (name.strip() and name.isprintable() and len(name) <= MAX_SENSOR_NAME):
            raise ValueError(f"a name has 1 to {MAX_SENSOR_NAME} printable characters.")
        return name.strip()

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.overlap >= self.tile:
            raise ValueError(f"overlap ({self.overlap}) must be less than tile ({self.tile}).")
        if (self.classes or self.mask_nodata) and self.masks is None:
            raise ValueError("classes and mask nodata describe masks. Give --masks too.")
        if self.height_nodata is not None and self.heights is None:
            raise ValueError("height nodata describes height rasters. Give --heights too.")
        if any(self.vectors("mask")) and self.masks is None:
            raise ValueError(
                "attribute and background describe --masks. For heights, give "
                "--height-attribute and --height-background."
            )
        if any(self.vectors("height")) and self.heights is None:
            raise ValueError("height attribute and background describe --heights. Give it too.")
        return self

    def vectors(self, layer: str) -> VectorOptions:
        if layer == "mask":
            return VectorOptions(self.attribute, self.background)
        return VectorOptions(self.height_attribute, self.height_background)

    def open_label(self, product: Product, layer: str, scene: Scene) -> LabelFile:
        """A product's "mask" or "height", on the grid of one of its scenes."""
        uri, vectors = getattr(product, layer), self.vectors(layer)
        return open_label(uri, scene.shape, scene.georeference, vectors, layer == "height")
