"""The MERLIN weights that its authors publish in the `deepdespeckling` wheel."""

import io
import math
import zipfile
from pathlib import PurePosixPath

import torch
from torch import Tensor

from sarforge import storage
from sarforge.errors import ModelError, suggest
from sarforge.models.checkpoint import ModelInfo
from sarforge.models.frozen import FrozenModel
from sarforge.nets.backbones.unet import DecibelScaling, UNet, UNetConfig

VARIANTS = ("spotlight", "stripmap")
"""The TerraSAR-X mode that each set of weights was trained on."""
CREDIT = (
    "MERLIN {variant} weights by Emanuele Dalsasso, Loïc Denis and Florence Tupin, from the "
    "deepdespeckling package. Copyright (c) 2022 Emanuele Dalsasso, deepdespeckling team. "
    "MIT licence."
)
MAX_BYTES = 256 * 2**20
# The authors map log amplitude from this range to [0, 1], in TerraSAR-X's own units.
_LOG_MIN, _LOG_MAX, _FLOOR = -1.4293291, 10.0890390, 1e-3
AUTHORS_LEVEL = math.exp((_LOG_MIN + _LOG_MAX) / 2)
"""Any image's level is brought to the middle of that range, so that its gain does not matter."""
_LAYERS = {
    "enc0": "stem",
    **{f"enc{index + 1}": f"encoder.{index}" for index in range(6)},
    **{f"dec{5 - index}": f"decoder.{index}.merge" for index in range(4)},
    **{f"dec{5 - index}b": f"decoder.{index}.refine" for index in range(5)},
    "dec1a": "decoder.4.merge",
    "dec1": "output",
}


def import_merlin(uri: storage.Uri, variant: str | None = None) -> FrozenModel:
    """From the wheel (`variant` defaults to "spotlight") or from one of its weight files."""
    if variant is not None and variant not in VARIANTS:
        raise ModelError(
            f"There are no '{variant}' weights to import. {suggest(variant, VARIANTS)}"
        )
    name = storage.redact(uri)
    content, variant = _weight_file(uri, variant)
    unit_db = 20 * (_LOG_MAX - _LOG_MIN) / math.log(10)
    floor_db = 10 * math.log10(_FLOOR / AUTHORS_LEVEL**2)
    scaling = DecibelScaling(floor_db=floor_db, zero_db=-unit_db / 2, unit_db=unit_db)
    with torch.random.fork_rng(devices=[]):
        network = UNet(UNetConfig(scaling=scaling))
    try:
        network.load_state_dict(_renamed(_tensors(content, name)))
    except RuntimeError:
        raise _not_merlin(name, "its layers are not those of the published U-Net") from None
    info = ModelInfo(
        network=network.config.model_dump(mode="json"),
        method="merlin",
        patch=256,
        data_is_known=False,
        credit=CREDIT.format(variant=variant),
    )
    return FrozenModel(network, info)


def _not_merlin(name: str, cause: str) -> ModelError:
    return ModelError(
        f"{name}: cannot be imported, since {cause}. Give the wheel from "
        "`pip download --no-deps deepdespeckling`, or its spotlight.pth or stripmap.pth."
    )


def _weight_file(uri: storage.Uri, variant: str | None) -> tuple[bytes, str]:
    name = storage.redact(uri)
    if storage.is_folder(uri):
        raise _not_merlin(name, "it is a folder")
    if storage.size(uri) > MAX_BYTES:
        raise _not_merlin(name, f"it is over the limit of {MAX_BYTES >> 20} MiB")
    content = storage.read_bytes(uri)
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))  # torch's own files are zips too
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise _not_merlin(name, f"it unpacks to over the limit of {MAX_BYTES >> 20} MiB")
        if any(member.endswith(".dist-info/METADATA") for member in archive.namelist()):
            variant = variant or VARIANTS[0]
            return archive.read(f"deepdespeckling/merlin/saved_models/{variant}.pth"), variant
    except KeyError:
        raise _not_merlin(name, f"the wheel holds no {variant}.pth") from None
    except ModelError:
        raise
    except Exception:
        raise _not_merlin(name, "it is damaged, or neither a wheel nor a weight file") from None
    # The package's other weights fit the same layers but expect another scaling of the input.
    if (variant := variant or PurePosixPath(name).stem) not in VARIANTS:
        raise ModelError(
            f"{name}: the name does not say which weights these are. "
            f"Add --variant with one of: {', '.join(VARIANTS)}."
        )
    return content, variant


def _tensors(content: bytes, name: str) -> dict[str, Tensor]:
    try:
        weights = torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
    except Exception:
        raise _not_merlin(name, "it is damaged, or holds more than plain tensors") from None
    if not isinstance(weights, dict) or not all(map(torch.is_tensor, weights.values())):
        raise _not_merlin(name, "it is not a table of weights")
    return weights


def _renamed(weights: dict[str, Tensor]) -> dict[str, Tensor]:
    parts = ((*str(key).partition("."), weight) for key, weight in weights.items())
    return {f"{_LAYERS.get(layer, layer)}.{kind}": weight for layer, _, kind, weight in parts}
