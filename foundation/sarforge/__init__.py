"""Read radar images and use frozen SARForge models. Imports no Ray.

>>> image = sarforge.read("scene.tif")
>>> sarforge.load("runs/safe").embed(image)
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sarforge import moved
from sarforge.errors import SarforgeError
from sarforge.version import VERSION as __version__

if TYPE_CHECKING:
    from sarforge.io import read
    from sarforge.io.image import SarImage
    from sarforge.models.frozen import FrozenModel, load

__all__ = ["FrozenModel", "SarImage", "SarforgeError", "__version__", "load", "read"]

# Resolved on first use, so that the command line starts without numpy or torch.
_HOMES = {
    "FrozenModel": "models.frozen",
    "SarImage": "io.image",
    "load": "models.frozen",
    "read": "io",
}

moved.install()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sarforge' has no attribute {name!r}")
    return getattr(import_module(f"sarforge.{_HOMES[name]}"), name)
