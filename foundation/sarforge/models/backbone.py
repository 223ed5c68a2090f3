"""A checkpoint as an ordinary PyTorch module, to build on and to fine-tune."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from timm.models import FeatureInfo
from torch import Tensor, nn

from sarforge import storage
from sarforge.data.levels import LevelRequest
from sarforge.errors import ConfigError, DataError
from sarforge.inference.features import aligned_maps, as_batch, passes, takes_channels
from sarforge.io.image import as_image
from sarforge.models.frozen import FrozenModel, Image, load
from sarforge.models.input_layer import InputLayer
from sarforge.nets.layers.batch_norm import use_local_batch_norm

_TRIAL_SIDE = 32


class Backbone(nn.Module):
    """Takes a batch of linear pixels, and returns a list of feature maps from fine to coarse.

    Make one with `sarforge.backbone`. The model's preprocessing is inside, so the maps are those
    of `FrozenModel.features`, though it never tiles. Every parameter helps to compute them: the
    weights of heads and necks are kept as buffers, which optimisers and DistributedDataParallel do
    not train.
    """

    feature_info: FeatureInfo
    """timm's description of the maps: `channels()` gives their depths, `reduction()` strides."""
    polarisations: tuple[str, ...]
    """The order in which to give the channels. It is empty if the model records none, or takes any
    channels. One that joins them expects HH, HV, VH, VV or VV, VH, as `pixels_of` gives them.
    """

    @torch.inference_mode(False)
    def __init__(
        self,
        model: FrozenModel,
        level: LevelRequest = None,
        out_indices: Sequence[int] | None = None,
        concat: int | None = None,
    ) -> None:
        super().__init__()
        self.info = model.info
        self.network = copy.deepcopy(model.network).requires_grad_()
        self.input_layer = InputLayer(model.preprocessor, level, conditions=True)
        width, strides = self.network.config.channels, self.network.strides
        is_fixed = width > 1 and not self.network.joins_channels
        if concat is not None and (is_fixed or concat < 1):
            raise ConfigError(
                "concat: give the number of channels that the images have. It is for a model that "
                f"takes one channel at a time, and this one takes {width}."
            )
        self.concat = concat
        self.out_indices = tuple(range(len(strides)) if out_indices is None else out_indices)
        if not self.out_indices or not all(
            -len(strides) <= index < len(strides) for index in self.out_indices
        ):
            raise ConfigError(
                f"out_indices: choose from 0 to {len(strides) - 1}, for the strides {strides}."
            )
        named = [names for names in model.preprocessor.channels.layouts if all(names)]
        self.polarisations = max(named, key=len) if named and is_fixed else ()
        copies = passes(self.network, concat or 1)
        maps = [
            {"num_chs": depth * copies, "reduction": stride, "module": "network"}
            for depth, stride in zip(self._trace(), strides, strict=True)
        ]
        self.feature_info = FeatureInfo(maps, self.out_indices)
        use_local_batch_norm(self.network)
        self.eval()

    @torch.enable_grad()
    def _trace(self) -> list[int]:
        """Run the network once, to learn each map's depth and which of its parts the maps use."""
        network = self.network.eval()
        side = max(_TRIAL_SIDE, network.multiple)
        parameters = dict(network.named_parameters(remove_duplicate=False))
        device = next(network.parameters()).device
        maps = network.pyramid(torch.ones(1, network.config.channels, side, side, device=device))
        total = torch.stack([maps[index].sum() for index in self.out_indices]).sum()
        gradients = torch.autograd.grad(total, [*parameters.values()], allow_unused=True)
        for (name, parameter), gradient in zip(parameters.items(), gradients, strict=True):
            if gradient is None:
                owner, _, attribute = name.rpartition(".")
                delattr(network.get_submodule(owner), attribute)
                network.get_submodule(owner).register_buffer(attribute, parameter.detach())
        return [level.shape[1] for level in maps]

    def train(self, mode: bool = True) -> Self:
        """Set the mode. While all weights are frozen, batch norm keeps its statistics too."""
        super().train(mode)
        self.network.train(mode and any(p.requires_grad for p in self.parameters()))
        return self

    def pixels_of(self, image: Image) -> Tensor:
        """Turn an image from `sarforge.read` into a (channels, rows, cols) input tensor.

        It is linear, has its channels in the model's order and azimuth down the rows, and is NaN
        at nodata.
        """
        preprocessor = self.input_layer.preprocessor
        ordered = preprocessor.ordered(as_image(image)).oriented()
        preprocessor.warn(preprocessor.scale.warning(ordered.spacing), ordered.source)
        valid = ordered.validity()
        return torch.from_numpy(np.where(valid, ordered.linear(valid), np.nan))

    def level_of(self, image: Image) -> float:
        """Return the level that `FrozenModel` gives an image, to pass to `forward`.

        A tensor does not name its sensor, so `forward` alone goes only by the pixels' gain.
        """
        preprocessor = self.input_layer.preprocessor
        ordered = preprocessor.ordered(as_image(image))
        return preprocessor.levels_of([ordered], self.input_layer.request)[0].value

    def forward(self, pixels: Tensor, level: LevelRequest | Tensor = None) -> list[Tensor]:
        """Compute the feature maps of a batch.

        Args:
            pixels: (batch, channels, rows, cols) linear amplitude or complex pixels, of any size
                and in the sensor's own units. NaN and borders of zeros are nodata.
            level: The level for this call. It may be a tensor with one for each image, such as
                the "level" of a batch from `ShardDataset`.

        Returns:
            A (batch, depth, ⌈rows / stride⌉, ⌈cols / stride⌉) map for each stride. Cell i describes
                pixels stride·i to stride·(i + 1) − 1.
        """
        self._check(pixels)
        parts = (pixels.real, pixels.imag) if pixels.is_complex() else (pixels,)
        levelled, _, _ = self.input_layer(*(part.float() for part in parts), level=level)
        pyramid = aligned_maps(self.network, as_batch(self.network, levelled))
        return [self._joined(pyramid[index], pixels.shape[0]) for index in self.out_indices]

    def _check(self, pixels: Tensor) -> None:
        if not isinstance(pixels, Tensor) or pixels.ndim != 4 or pixels.numel() == 0:
            shape = tuple(getattr(pixels, "shape", ()))
            raise DataError(
                "A backbone takes a tensor of (batch, channels, rows, cols), not a "
                f"{type(pixels).__name__} of shape {shape}. For one image, give "
                "backbone.pixels_of(image)[None]."
            )
        width, count = self.network.config.channels, pixels.shape[1]
        if not takes_channels(self.network, count) or self.concat not in (None, count):
            wanted = self.concat or f"at most {width}"
            raise DataError(f"The batch has {count} channels, and this backbone takes {wanted}.")

    def _joined(self, maps: Tensor, images: int) -> Tensor:
        """One map for each image, from one for each of its passes through the network."""
        if maps.shape[0] == images:
            return maps
        apart = maps.unflatten(0, (images, -1))
        return apart.flatten(1, 2) if self.concat else apart.mean(1)


def backbone(
    ref: storage.Uri | FrozenModel,
    *,
    level: LevelRequest = None,
    trainable: bool = True,
    out_indices: Sequence[int] | None = None,
    concat: int | None = None,
) -> Backbone:
    """Load a model as a PyTorch module that returns feature maps.

    The module starts in eval mode. Call `train()` to let batch norm follow your data.

    Args:
        ref: A checkpoint, a run, `name[@version]` in a registry, a public model such as
            `hf:facebook/dinov2-small`, or a loaded model to copy.
        level: What pixels are divided by, as in `FrozenModel`. By default an image gets the
            training sensor's level if its gain fits that, and otherwise its own, with a warning.
        trainable: With False, the weights and the statistics of batch norm are frozen.
        out_indices: Which of the maps to return, as in timm. By default, all of them.
        concat: A one-channel model sees each polarisation on its own, and the maps are averaged.
            Give the number of polarisations here to get their maps side by side instead.
    """
    model = ref if isinstance(ref, FrozenModel) else load(ref)
    return Backbone(model, level, out_indices, concat).requires_grad_(trainable)
