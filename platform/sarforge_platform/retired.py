"""Functions that only programs of release 0.1 call, under the old paths in `sarforge.moved`."""

from collections.abc import Sequence

import numpy as np
from pydantic import BaseModel

from sarforge import storage
from sarforge.errors import DataError
from sarforge.io import products
from sarforge_platform.predict.products import output_names


class Product(BaseModel, frozen=True):
    """An input of inference, and the name of its outputs."""

    uri: str
    name: str


class Task(BaseModel, frozen=True):
    """Now `predict.scenes.SceneTask`."""

    index: int
    products: list[Product]


def find_products(sources: Sequence[storage.Uri], out: storage.Uri) -> list[Product]:
    """Now `io.products.find_products` and `predict.products.output_names`."""
    found = products.find_products(sources, without=storage.absolute(out))[0]
    if not (uris := [product.uri for product in found]):
        given = ", ".join(map(storage.redact, sources))
        raise DataError(f"{given}: no image that SARForge reads is here.")
    names = output_names(uris, sources)
    return [Product(uri=uri, name=name) for uri, name in zip(uris, names, strict=True)]


def widen(bits: np.ndarray, gains: np.ndarray, dtype: type = np.float32) -> np.ndarray:
    """Rows of float16, given as their int16 patterns, times their gains."""
    values: np.ndarray = bits.astype(np.int16).view(np.float16).astype(np.float32).view(dtype)
    return values * gains.reshape(-1, *[1] * (values.ndim - 1))
