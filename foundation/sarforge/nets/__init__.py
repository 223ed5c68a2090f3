"""Networks that a checkpoint can hold. A new one is a file here and a line in `NETWORKS`."""

from collections.abc import Mapping
from pkgutil import resolve_name
from typing import Any

from sarforge.core.settings import validate
from sarforge.errors import ModelError
from sarforge.nets.base import Network

NETWORKS = {
    "vit": "sarforge.nets.backbones.vit:Vit",
    "convnet": "sarforge.nets.backbones.convnet:ConvNet",
    "timm": "sarforge.nets.backbones.timm_model:TimmModel",
    "unet": "sarforge.nets.backbones.unet:UNet",
    "multitask": "sarforge.nets.dense.multitask:MultitaskNet",
    "im2height": "sarforge.nets.dense.im2height:Im2Height",
    "lanet": "sarforge.nets.dense.lanet:LaNet",
    "fcn-se": "sarforge.nets.dense.lanet:FcnSe",
    "deeplabv3": "sarforge.nets.dense.dilated:DeepLabV3",
    "pspnet": "sarforge.nets.dense.dilated:PspNet",
    "adapted-dense": "sarforge.models.adapted:DenseModel",
    "adapted-chips": "sarforge.models.adapted:ChipModel",
    "adapted-quadtree": "sarforge.quadtree.network:QuadtreeModel",
}


def build_network(config: Mapping[str, Any], origin: str = "network") -> Network:
    """An untrained network, from the saved form of its config."""
    name = str(config.get("name"))
    if name not in NETWORKS:
        raise ModelError(f"{origin}: this release has no network '{name}'. Upgrade SARForge.")
    network = resolve_name(NETWORKS[name])
    return network(validate(network.Config, config, origin))
