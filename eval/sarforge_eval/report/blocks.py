"""What a section is built from. The template escapes all text, so blocks hold it raw."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar


def data_uri(content: bytes, media_type: str = "image/png") -> str:
    """A URI that holds its content, so that the page needs no other file."""
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"


@dataclass(frozen=True)
class Block:
    """A titled card of the page."""

    title: str
    columns: int = field(default=12, kw_only=True)
    """Its width, of the page's twelve."""
    note: str = field(default="", kw_only=True)
    legend: Mapping[str, str] = field(default_factory=dict, kw_only=True)
    """A colour for each name."""
    folded: bool = field(default=False, kw_only=True)


@dataclass(frozen=True)
class Chart(Block):
    """A block that shows one chart."""

    kind: ClassVar[str] = "chart"
    image: str
    """A data URI."""


@dataclass(frozen=True)
class Cell:
    """A table's entry with a detail or a tone."""

    text: str
    detail: str = ""
    tone: str = ""
    """ "good", "bad", "warn" or "plain" shows the text as a badge."""


@dataclass(frozen=True)
class Table(Block):
    """A block of rows under a header."""

    kind: ClassVar[str] = "table"
    header: Sequence[str]
    rows: Sequence[Sequence[str | Cell]]


@dataclass(frozen=True)
class Matrix(Block):
    """A block of shaded shares, such as a confusion matrix."""

    kind: ClassVar[str] = "matrix"
    names: Sequence[str]
    shares: Sequence[Sequence[float]]
    """0 to 1, by row and then column."""


@dataclass(frozen=True)
class Pictures(Block):
    """A block of captioned pictures in rows."""

    kind: ClassVar[str] = "pictures"
    rows: Sequence[Sequence[tuple[str, str]]]
    """The caption and data URI of each."""
    small: bool = False


@dataclass(frozen=True)
class Section:
    """A heading of the page, and the blocks under it."""

    title: str
    summary: str
    blocks: Sequence[Block]
    badges: Sequence[Cell] = ()
