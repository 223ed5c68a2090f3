"""What turns an encoder's pooled features into its embedding."""

from pydantic import Field, PositiveInt
from torch import nn

from sarforge.nets.base import NetworkConfig
from sarforge.nets.mlp import mlp
from sarforge.nets.whitening import Whitening
from sarforge.signal.scaling import LogScaling


class EncoderConfig(NetworkConfig):
    scaling: LogScaling = LogScaling()
    neck: tuple[PositiveInt, ...] = ()
    """Widths of an MLP on the pooled features."""
    whitening: float | None = Field(None, ge=1e-4, le=1)
    """If set, the frozen embedding is whitened with this ε. Smaller is stronger."""


def build_neck(config: EncoderConfig, features: int) -> tuple[nn.Sequential, int]:
    """The layers, which may be none, and the width of their output."""
    widths = [features, *config.neck]
    neck = mlp(widths)
    if config.whitening is not None:
        neck.append(Whitening(widths[-1], config.whitening))
    return neck, widths[-1]
