"""Read radar images, and use or build on SARForge models. Imports no Ray.

>>> image = sarforge.read("scene.tif")
>>> sarforge.load("runs/safe").embed(image)
>>> sarforge.backbone("runs/safe")(pixels)
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sarforge import moved
from sarforge.errors import SarforgeError
from sarforge.version import VERSION as __version__

if TYPE_CHECKING:
    from sarforge.data.dataset import ShardDataset
    from sarforge.io import read
    from sarforge.io.image import SarImage
    from sarforge.models.backbone import Backbone, backbone
    from sarforge.models.frozen import FrozenModel, load

__all__ = [
    "Backbone",
    "FrozenModel",
    "SarImage",
    "SarforgeError",
    "ShardDataset",
    "__version__",
    "backbone",
    "load",
    "read",
]

# Resolved on first use, so that the command line starts without numpy or torch.
_HOMES = {
    "Backbone": "models.backbone",
    "FrozenModel": "models.frozen",
    "SarImage": "io.image",
    "ShardDataset": "data.dataset",
    "backbone": "models.backbone",
    "load": "models.frozen",
    "read": "io",
}

moved.install()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sarforge' has no attribute {name!r}")
    return getattr(import_module(f"sarforge.{_HOMES[name]}"), name)
