"""XML and JSON metadata, within limits, and with no entity ever expanded or fetched."""

import json
from dataclasses import dataclass
from functools import lru_cache
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from defusedxml import DefusedXmlException, ElementTree

from sarforge.io.containers.source import RESTORE, Source

MAX_XML_BYTES = 32 * 2**20
MAX_XML_TAGS = 500_000
MAX_JSON_VALUES = 2_000_000


@dataclass(frozen=True, eq=False)
class Node:
    """An element. Paths are in lower case and have no namespaces."""

    source: Source
    element: Element

    def all(self, path: str) -> list["Node"]:
        return [Node(self.source, found) for found in self.element.iterfind(path.lower())]

    def get(self, path: str = ".") -> str:
        """An element's text, or with "@name" an attribute; empty if there is none."""
        if path.startswith("@"):
            return self.element.get(path[1:].lower(), "").strip()
        return (self.element.findtext(path.lower()) or "").strip()

    def text(self, path: str) -> str:
        if not (text := self.get(path)):
            raise self.source.error(f"damaged: <{self.element.tag}> has no {path}. {RESTORE}")
        return text

    def numbers(self, path: str) -> np.ndarray:
        with self.source.parsing():
            values = np.array(self.text(path).replace(",", " ").split(), float)
        if not values.size or not np.isfinite(values).all():
            raise self.source.error(f"damaged: {path} is not a finite number. {RESTORE}")
        return values

    def number(self, path: str, default: float | None = None) -> float:
        if default is not None and not self.get(path):
            return default
        return float(self.numbers(path)[0])

    def integer(self, path: str, default: int | None = None) -> int:
        if (value := self.number(path, default)) != int(value):
            raise self.source.error(f"damaged: {path} is not a whole number. {RESTORE}")
        return int(value)


@lru_cache(maxsize=16)  # ingest opens a product again for each piece of work
def _tree(content: bytes) -> Element:
    root: Element = ElementTree.fromstring(content)
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
        if element.attrib:
            element.attrib = {name.lower(): value for name, value in element.attrib.items()}
    return root


def parse_xml(source: Source, content: bytes) -> Node:
    """The root of `content`, which came from `source`."""
    if content.count(b"<") > MAX_XML_TAGS:
        raise source.error(f"its XML has more than the limit of {MAX_XML_TAGS:,} tags.")
    with source.parsing():
        try:
            return Node(source, _tree(content))
        except DefusedXmlException:
            raise source.error(
                "declares XML entities, which no SAR product needs and SARForge never expands."
            ) from None


def read_xml(source: Source) -> Node:
    """The root of an XML file."""
    return parse_xml(source, source.content(MAX_XML_BYTES))


def parse_json(source: Source, content: bytes) -> Any:
    """The value of `content`, which came from `source`."""
    if sum(map(content.count, (b",", b"[", b"{"))) > MAX_JSON_VALUES:
        raise source.error(f"its JSON has more than the limit of {MAX_JSON_VALUES:,} values.")
    with source.parsing():
        return json.loads(content)


def read_json(source: Source) -> Any:
    """The value of a JSON file."""
    return parse_json(source, source.content(MAX_XML_BYTES))
