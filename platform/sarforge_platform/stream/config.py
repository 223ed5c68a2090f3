"""The `data` section of a recipe."""

from typing import Literal

from pydantic import Field, NonNegativeFloat

from sarforge.core.settings import Settings

MAX_PATCHES_PER_TILE = 64


class DataConfig(Settings):
    """How patches are cut, and how sensors share a batch."""

    patch: int = Field(100, ge=8, le=4096)
    """Side of the square cut from each sample. A smaller sample is mirrored out to it."""
    crop: Literal["auto", "random", "centre", "chips"] = "auto"
    """"chips" cuts chips at their centre and tiles of larger scenes at random. "auto" is that for
    a method that embeds whole chips, and "random" for one that predicts each pixel.
    """
    range_axis: Literal["rows", "cols"] | None = None
    """The axis along which range runs, for sensors whose shard set does not record it."""
    fill_nodata: bool = True
    """Fill nodata by reflection, as inference does. Otherwise it is black."""
    weights: dict[str, NonNegativeFloat] | None = None
    """Each sensor's part of a batch. If given it names every sensor; by default, their sizes."""
    balance: float = Field(0.0, ge=0, le=1)
    """Without `weights`: 0 draws sensors in proportion to their sizes, and 1 equally often."""
    multichannel_share: float | None = Field(None, gt=0, lt=1)
    """Without `weights`: the part of a batch from sensors of several channels, where only some
    have them. A method that pairs looks, dates or polarisations learns most from those.
    """
    looks: tuple[str, ...] = ()
    """For a network that joins channels: the sensors whose channels are separate looks at one
    subject, and may be made alike. One whose files name polarisations or dates is never taken so.
    """
    looks_share: float | None = Field(None, gt=0, lt=1)
    """Without `weights`: the part of a batch from those sensors, if the data has any."""
    halved_share: float = Field(0.0, ge=0, le=1)
    """For a network that joins channels: the part of patches that are cut twice as large from
    their tile, and then halved.
    """
    max_repeats: float | None = Field(None, ge=1)
    """Without `weights`: the most times that a run draws a sensor's samples. The other sensors fill
    what that leaves of a batch. If all of the data is too little, all is drawn equally often.
    """
    labelled_share: float | None = Field(None, ge=0, le=1)
    """The part of a batch that has a mask or heights. By default, as in the data."""
    shuffle_shards: int | None = Field(None, ge=1)
    """Shards of a sensor that are shuffled together. By default one for every 16 of its samples
    in a batch, and 8 for batches up to 128."""
    patches_per_tile: int = Field(1, ge=1, le=MAX_PATCHES_PER_TILE)
    """Patches cut from a sample each time it is read. They go to different steps, and divide the
    bytes read from storage by their number."""
    tile_coverage: float | None = Field(None, gt=0, le=MAX_PATCHES_PER_TILE)
    """Raises `patches_per_tile`, for each sensor, until they cover a tile this many times."""
    max_bad_shards: int = Field(0, ge=0)
    """Damaged or missing shards that the run may replace with others before it stops."""
