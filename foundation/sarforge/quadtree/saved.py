"""A refiner as one safetensors file: its forests' arrays, and its JSON record as bytes."""

from dataclasses import fields

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError

from sarforge import storage
from sarforge.core.records import parse_record
from sarforge.errors import ModelError
from sarforge.quadtree.forest import Forest
from sarforge.quadtree.refiner import FORMAT_VERSION, Refiner, RefinerInfo, sha256_of

REFINER = "refiner.safetensors"
_INFO = "info.json"
_ARRAYS = [field.name for field in fields(Forest) if field.name != "width"]
_HOW = "`sarforge eval segment --refine quadtree --out URI`"


def encode_refiner(refiner: Refiner) -> bytes:
    """The content of its file."""
    arrays = {
        f"level{level}/{name}": getattr(forest, name)
        for level, forest in enumerate(refiner.forests)
        for name in _ARRAYS
    }
    info = refiner.info.model_copy(update={"forests_sha256": sha256_of(arrays)})
    record = np.frombuffer(info.model_dump_json().encode(), np.uint8)
    return safetensors.numpy.save(arrays | {_INFO: record})


def read_refiner(uri: storage.Uri) -> Refiner:
    """Load and verify a quadtree model that `sarforge eval segment --refine quadtree` saved."""

    def damaged(cause: object) -> ModelError:
        return ModelError(
            f"{storage.redact(uri)}: damaged, or not a refiner ({cause}). "
            f"Copy it again, or fit one with {_HOW}."
        )

    try:
        arrays = safetensors.numpy.load(storage.read_bytes(uri))
    except (SafetensorError, KeyError, TypeError) as error:  # or types that numpy lacks
        raise damaged(error) from None
    if _INFO not in arrays:
        raise damaged(f"it lacks {_INFO}")
    info = parse_record(RefinerInfo, arrays.pop(_INFO).tobytes(), uri, FORMAT_VERSION, ModelError)
    if sha256_of(arrays) != info.forests_sha256:
        raise damaged("its checksum differs")
    try:
        forests = [
            Forest(width, *(arrays[f"level{level}/{name}"] for name in _ARRAYS))
            for level, width in enumerate(info.widths)
        ]
    except KeyError as error:
        raise damaged(f"it lacks {error}") from None
    except ValueError as error:
        raise damaged(error) from None
    if any(forest.chances.shape[1] != np.count_nonzero(info.prior) for forest in forests):
        raise damaged("its forests have other classes than its record")
    return Refiner(info, forests)


def find_refiner(uri: storage.Uri) -> str:
    """`uri` if it is a file, or else the one refiner anywhere under it."""
    if not storage.is_folder(uri):
        return storage.absolute(uri)
    found = sorted(path for path in storage.list_files(uri) if f"/{path}".endswith(f"/{REFINER}"))
    if not found:
        raise ModelError(f"{storage.redact(uri)}: holds no {REFINER}. Fit one with {_HOW}.")
    if len(found) > 1:
        raise ModelError(
            f"{storage.redact(uri)}: holds {len(found)} refiners, such as {found[0]} and "
            f"{found[1]}. Name one with --refiner."
        )
    return storage.join(storage.absolute(uri), found[0])
