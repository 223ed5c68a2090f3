"""What a frozen checkpoint holds: a network that can be rebuilt from its config."""

from typing import ClassVar

from pydantic import Field
from torch import Tensor, nn

from sarforge.core.settings import Settings

CLASS_PROBABILITIES = "class_probabilities"


class NetworkConfig(Settings):
    """All that is needed to build a network again. A checkpoint saves it as JSON."""

    name: str
    """The network's entry in `sarforge.nets.NETWORKS`, or the name of its entry point."""
    channels: int = Field(1, ge=1, le=64)
    """The input's channels. With 1, each polarisation goes through on its own. For a network that
    `joins_channels`, it is the most that one call takes.
    """


class Network(nn.Module):
    """A network that a checkpoint can hold. A subclass is built as `Subclass(config)`.

    Its methods take (batch, channels, rows, cols) `pixels`: complex64 or float32 amplitude, divided
    by their level. The network takes the logarithm itself, so that its scaling travels with its
    weights.
    """

    Config: ClassVar[type[NetworkConfig]]
    """The class of its config."""
    config: NetworkConfig
    """The config that it was built from. A subclass must set it."""
    multiple: int = 1
    """Rows and columns must be multiples of this."""
    strides: tuple[int, ...] = ()
    """Pixels per cell of each `pyramid` map, ascending."""
    embedded_side: int | None = None
    """If set, `embed` takes any size, and looks most at the central square of this side."""
    outputs: tuple[str, ...] = ()
    """The keys that `predict` gives."""
    reads_phase: bool = False
    """True if complex pixels tell the network more than their amplitude does."""
    is_continuous: bool = True
    """False if a rounding error can change an output by a step, as at a forest's threshold."""
    tile: int = 1024
    """The largest side that it should be shown at once. Attention over a whole image wants less."""
    margin: int = 16
    """Pixels of context that a tile needs on each side, for its maps to be those of the whole."""
    joins_channels: bool = False
    """True if `pyramid` and `embed` take from 1 to `config.channels` channels together, and give
    as many features for any count.
    """

    def forward(self, pixels: Tensor) -> list[Tensor]:
        """Return the maps of `pyramid`."""
        return self.pyramid(pixels)

    def first_centre(self, stride: int) -> float:
        """The pixel on which the first cell of the map at `stride` is centred.

        Pooling and patch embeddings centre it on the pixels that it covers. A strided convolution
        with an odd kernel and even padding centres it on pixel 0.
        """
        return (stride - 1) / 2

    def pyramid(self, pixels: Tensor) -> list[Tensor]:
        """Return a (batch, features, rows / stride, cols / stride) map for each of `strides`."""
        raise NotImplementedError

    def embed(self, pixels: Tensor) -> Tensor:
        """Return a (batch, features) vector for each image."""
        return self.pyramid(pixels)[-1].mean((2, 3))

    def predict(self, pixels: Tensor) -> dict[str, Tensor]:
        """Maps of (batch, depth, rows, cols), under the names in `outputs`:

        - "reflectivity": one plane for each channel, in the intensity units of `pixels`;
        - "probabilities": one plane for each class, summing to 1;
        - "height_m": one plane;
        - "class_probabilities": no map, but (batch, classes) for whole chips.
        """
        return {}
