"""Networks that a checkpoint can hold. A new one is a file here and a line in `NETWORKS`.

A checkpoint only picks a network by name. The code comes from this table, or from an installed
package's entry points in the group "sarforge.networks", and never from the checkpoint.
"""

from collections.abc import Mapping
from importlib.metadata import entry_points
from pkgutil import resolve_name
from typing import Any

from sarforge.core.settings import validate
from sarforge.errors import ModelError, naming_missing_libraries
from sarforge.nets.base import Network

NETWORKS = {
    "vit": "sarforge.nets.backbones.vit:Vit",
    "pyramid-vit": "sarforge.nets.backbones.pyramid_vit:PyramidVit",
    "joint-vit": "sarforge.nets.backbones.joint_vit:JointVit",
    "convnet": "sarforge.nets.backbones.convnet:ConvNet",
    "timm": "sarforge.nets.backbones.timm_model:TimmModel",
    "public": "sarforge.nets.backbones.public_model:PublicModel",
    "unet": "sarforge.nets.backbones.unet:UNet",
    "despeckler": "sarforge.nets.backbones.despeckler:Despeckler",
    "multitask": "sarforge.nets.dense.multitask:MultitaskNet",
    "im2height": "sarforge.nets.dense.im2height:Im2Height",
    "lanet": "sarforge.nets.dense.lanet:LaNet",
    "fcn-se": "sarforge.nets.dense.lanet:FcnSe",
    "deeplabv3": "sarforge.nets.dense.dilated:DeepLabV3",
    "pspnet": "sarforge.nets.dense.dilated:PspNet",
    "adapted-dense": "sarforge.models.adapted:DenseModel",
    "adapted-pixels": "sarforge.models.adapted:PixelModel",
    "adapted-boxes": "sarforge.models.detector:Detector",
    "adapted-chips": "sarforge.models.adapted:ChipModel",
    "adapted-quadtree": "sarforge.quadtree.network:QuadtreeModel",
}


def build_network(config: Mapping[str, Any], origin: str = "network") -> Network:
    """An untrained network, from the saved form of its config."""
    name = str(config.get("name"))
    installed = () if name in NETWORKS else entry_points(group="sarforge.networks", name=name)
    if not (target := next((point.value for point in installed), NETWORKS.get(name))):
        raise ModelError(
            f"{origin}: this release has no network '{name}'. Upgrade SARForge, or install the "
            "package that provides the network."
        )
    with naming_missing_libraries(origin):
        network = resolve_name(target)
        return network(validate(network.Config, config, origin))
