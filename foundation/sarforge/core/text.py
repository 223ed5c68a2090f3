"""Text files as editors and spreadsheets save them."""

import codecs

from sarforge import storage
from sarforge.errors import ReadError

MAX_TEXT_BYTES = 256 * 2**20
# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    if content[:2].count(0) == 1:
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    return "utf-8"


def read_text(uri: storage.Uri, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """UTF-8, UTF-16 or UTF-32 text, without a byte-order mark and with `\\n` line ends.

    A legacy code page cannot be told from another, so it is refused and not guessed.
    """
    name = storage.redact(uri)
    is_link = storage.is_link(uri)  # whose server may state no size
    content = storage.read_start(uri, max_bytes + 1) if is_link else b""
    if (len(content) if is_link else storage.size(uri)) > max_bytes:
        raise ReadError(
            f"{name}: larger than the limit of {max_bytes / 2**20:g} MiB for this file."
        )
    content = content if is_link else storage.read_bytes(uri)
    try:
        text = content.decode(_encoding(content))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ReadError(f"{name}: line {line} is not valid Unicode. Save it as UTF-8.") from None
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def csv_cell(value: object) -> object:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value
