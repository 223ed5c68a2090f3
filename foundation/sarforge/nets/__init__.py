"""Networks that a checkpoint can hold. A new one is a file here and a line in `NETWORKS`."""

from collections.abc import Mapping
from pkgutil import resolve_name
from typing import Any

from sarforge.errors import ModelError
from sarforge.nets.base import Network
from sarforge.settings import validate

NETWORKS = {
    "vit": "sarforge.nets.vit:Vit",
    "convnet": "sarforge.nets.convnet:ConvNet",
    "timm": "sarforge.nets.timm_model:TimmModel",
    "unet": "sarforge.nets.unet:UNet",
    "multitask": "sarforge.nets.multitask:MultitaskNet",
    "im2height": "sarforge.nets.im2height:Im2Height",
    "lanet": "sarforge.nets.lanet:LaNet",
    "fcn-se": "sarforge.nets.lanet:FcnSe",
    "deeplabv3": "sarforge.nets.dilated:DeepLabV3",
    "pspnet": "sarforge.nets.dilated:PspNet",
}


def build_network(config: Mapping[str, Any], origin: str = "network") -> Network:
    """An untrained network, from the saved form of its config."""
    name = str(config.get("name"))
    if name not in NETWORKS:
        raise ModelError(f"{origin}: this release has no network '{name}'. Upgrade SARForge.")
    network = resolve_name(NETWORKS[name])
    return network(validate(network.Config, config, origin))
