"""3×3 convolutions for inference on a CPU, by Winograd's F(4×4, 3×3) (Lavin and Gray, 2016).

A block of 4×4 outputs takes 36 products for each pair of channels, and not 144. If the input is
upsampled by repetition, 11 of the 36 are zero, and the upsampling need never be done.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor, nn

_POINTS = (0, 1, 2, -2, np.inf, -1)
"""Where the polynomials are evaluated. An upsampled signal has no part at the last."""
_BLOCKS_PER_STRIP = 700
_LEAST_CHANNELS, _LEAST_PIXELS = 32, 64**2


def _vandermonde(terms: int) -> np.ndarray:
    powers = np.arange(terms)
    return np.array([powers == terms - 1 if p == np.inf else p**powers for p in _POINTS], float)


@cache
def _transforms() -> tuple[Tensor, ...]:
    """Of a flattened input block, coarse input block, kernel and output block, to the 36 points."""
    last_point_last = np.argsort([5 in divmod(index, 6) for index in range(36)], kind="stable")
    inputs, repetition = np.linalg.inv(_vandermonde(6)).T, np.eye(4)[[0, 1, 1, 2, 2, 3]]
    image, coarse, kernel, outputs = (
        torch.tensor(np.kron(each, each)[last_point_last].round(12), dtype=torch.float32)
        for each in (inputs, inputs @ repetition, _vandermonde(3), _vandermonde(4))
    )
    return image, coarse[:25], kernel, outputs


def suits(layer: nn.Conv2d, image: Tensor) -> bool:
    """Narrow layers and small maps would lose more in the transforms than they gain."""
    return (
        torch.is_inference_mode_enabled()
        and not torch.compiler.is_compiling()
        and not torch.is_autocast_enabled("cpu")
        and (image.device.type, image.dtype) == ("cpu", torch.float32)
        and min(layer.in_channels, layer.out_channels) >= _LEAST_CHANNELS
        and image.shape[2] * image.shape[3] >= _LEAST_PIXELS
        and image.shape[2] % 4 == image.shape[3] % 4 == 0
    )


def _at_points(image: Tensor, transform: Tensor, start: int, stop: int, step: int) -> Tensor:
    """(points, blocks, channels) of those rows of blocks. A block is `step` pixels of `image`."""
    top, bottom = start * step - 1, stop * step + 1
    inside = image[:, max(top, 0) : bottom].permute(1, 2, 0)
    strip = image.new_empty(bottom - top, image.shape[2] + 2, len(image))
    # Zeros at the edges alone, where `F.pad` would first fill the whole strip.
    strip[0] = strip[-1] = strip[:, 0] = strip[:, -1] = 0
    first = int(top < 0)
    strip[first : first + len(inside), 1:-1] = inside
    blocks = strip.unfold(0, step + 2, step).unfold(1, step + 2, step).permute(3, 4, 0, 1, 2)
    return (transform @ blocks.reshape(transform.shape[1], -1)).unflatten(1, (-1, len(image)))


def convolve(
    layer: nn.Conv2d, image: Tensor, coarse: Tensor | None = None, pool: bool = False
) -> Tensor:
    """`layer(image)`, or `layer(cat([upsample(coarse, 2), image], 1))`, with channels last.

    `pool` takes 2×2 maxima as it goes, so that the full map is never written.
    """
    assert layer.bias is not None
    (batch, channels, rows, cols), width = image.shape, layer.out_channels
    for_image, for_coarse, for_kernel, for_output = _transforms()
    kernel = for_kernel @ layer.weight.permute(2, 3, 1, 0).reshape(9, -1)
    kernel = kernel.view(36, -1, width)
    side = 2 if pool else 4
    shape = (batch, rows // 4, side, cols // 4, side, width)
    # NumPy asks the system for huge pages, which makes a large map much cheaper to fill.
    result = torch.from_numpy(np.empty(shape, np.float32))
    step = max(1, _BLOCKS_PER_STRIP // (cols // 4))
    for index in range(batch):
        for start in range(0, rows // 4, step):
            stop = min(start + step, rows // 4)
            products = _at_points(image[index], for_image, start, stop, 4) @ kernel[:, -channels:]
            if coarse is not None:
                cells = _at_points(coarse[index], for_coarse, start, stop, 2)
                products[:25].baddbmm_(cells, kernel[:25, :-channels])
            blocks = (for_output.T @ products.flatten(1)).view(4, 4, stop - start, -1, width)
            if pool:
                blocks = torch.maximum(blocks[::2], blocks[1::2])
                blocks = torch.maximum(blocks[:, ::2], blocks[:, 1::2])
            torch.add(blocks.permute(2, 0, 3, 1, 4), layer.bias, out=result[index, start:stop])
    return result.flatten(3, 4).flatten(1, 2).permute(0, 3, 1, 2)
