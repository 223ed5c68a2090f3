"""A CSV file of paths and labels, as a spreadsheet saves it."""

import csv
import io
import logging
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from sarforge import storage
from sarforge.core.text import read_text
from sarforge.errors import DataError, suggest
from sarforge.io.folders import SPLIT_NAMES

# Earlier headings win, so that "path" is preferred to "image" where a table has both.
_HEADINGS = {
    "path": ("path", "filepath", "imagepath", "file", "filename", "image", "chip"),
    "label": ("label", "class", "classname", "category", "target"),
    "split": ("split", "set", "subset"),
}
_LINES_BEFORE_HEADER = 20
_NO_CHIP = re.compile(r"(?i)(grand )?totals?:?|sum|`{3}")
logger = logging.getLogger(__name__)


class Entry(NamedTuple):
    """One chip and its class."""

    uri: str
    label: str
    split: str | None = None
    """"train", "validation" or "test", where the data says."""
    depression_deg: int | None = None


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=False)
    for row in reader:
        cells = [re.sub(r'^="(.*)"$', r"\1", cell.strip().strip("\u200b\ufeff")) for cell in row]
        if any(cells):
            yield reader.line_num, cells


def _columns(cells: list[str]) -> dict[str, int]:
    folded = [re.sub(r"[\W_]+", "", cell.casefold()) for cell in cells]
    found = {
        role: [folded.index(name) for name in names if name in folded]
        for role, names in _HEADINGS.items()
    }
    return {role: places[0] for role, places in found.items() if places}


def _find_header(text: str, name: str) -> tuple[str, list[str]]:
    """The delimiter is the one under which a line near the top names both columns."""
    top = "\n".join(text.split("\n", _LINES_BEFORE_HEADER)[:_LINES_BEFORE_HEADER])
    for delimiter in ",;\t|":
        for _, cells in _rows(top, delimiter):
            if _columns(cells).keys() >= {"path", "label"}:
                return delimiter, cells
    raise DataError(
        f"{name}: no header line. Name the columns path and label, and optionally split."
    )


def _locate(folder: str, path: str) -> str | None:
    path = path.replace("\\", "/").removeprefix("./")
    forms = [path, *(unicodedata.normalize(form, path) for form in ("NFC", "NFD"))]
    # Under a locale that is not UTF-8, Python spells a file's name by its bytes.
    for form in dict.fromkeys([*forms, *(os.fsdecode(form.encode()) for form in forms)]):
        uri = form if storage.is_remote(form) or form[:1] == "/" else storage.join(folder, form)
        if storage.exists(uri):
            return uri
    return None


def read_label_table(uri: storage.Uri) -> list[Entry]:
    """Paths are relative to the table's folder. Title lines, other columns, and rows of units,
    of totals or of nothing are passed over.
    """
    name, text = storage.redact(uri), read_text(uri)
    if "\0" in text:
        raise DataError(f"{name}: not a text file. Save the sheet as CSV.")
    try:
        delimiter, header = _find_header(text, name)
        rows = list(_rows(text, delimiter))
    except csv.Error as error:
        raise DataError(f"{name}: not valid CSV ({error}). Check its quotes.") from None
    rows = rows[[cells for _, cells in rows].index(header) + 1 :]
    folder, columns = storage.absolute(uri).rpartition("/")[0], _columns(header)
    entries: dict[str, Entry] = {}
    for line, cells in rows:
        if cells == header or (cells[0].startswith("#") and not any(cells[1:])):
            continue
        where = f"{name}: line {line}"
        if any(cells[len(header) :]):
            raise DataError(f"{where} has more cells than the header. Put quotes around a name.")
        values = {role: cells[i] if i < len(cells) else "" for role, i in columns.items()}
        if not any(values.values()) or (_NO_CHIP.fullmatch(cells[0]) and not values["label"]):
            continue
        entry = _entry(values, folder, where)
        if entries.setdefault(entry.uri, entry) != entry:
            raise DataError(f"{where} lists {values['path']} again, with another label or split.")
    if not entries:
        raise DataError(f"{name}: has no rows under its header.")
    _check_single_labels({entry.label for entry in entries.values()}, name)
    return sorted(entries.values())


def _check_single_labels(labels: set[str], name: str) -> None:
    """A cell such as water;urban is a list if one of its parts is in another label too."""
    parts = {label: _parts(label) for label in labels}
    uses = Counter(part for own in parts.values() for part in own)
    lists = sorted(label for label, own in parts.items() if len(own) > 1)
    for label in lists:
        # Names such as "forest, mixed" and "forest, dry" share a part, and are no lists.
        alone = any(own <= parts[label] for own in parts.values() if len(own) == 1)
        if alone or (re.search(r"[;|\[]", label) and max(uses[p] for p in parts[label]) > 1):
            raise DataError(
                f"{name}: '{label}' is a list of labels, and these probes give a chip one class. "
                "Keep one label for each chip. If it is one name, write it without the separator."
            )
    if lists:
        logger.warning(
            "%s: labels such as '%s' are each taken as one class, and not as a list.",
            name,
            lists[0],
        )


def _parts(label: str) -> set[str]:
    return {part.strip(" '\"[]{}()").casefold() for part in re.split(r"[;|,]| [+&] ", label)} - {""}


def _entry(values: dict[str, str], folder: str, where: str) -> Entry:
    for role, value in values.items():
        if not value:
            raise DataError(f"{where} has no {role}. Fill it in, or delete the row.")
    if "\n" in values["label"]:
        raise DataError(f"{where} has a line break in its label. Check the quotes above it.")
    split = unicodedata.normalize("NFKC", values.get("split", "")).casefold().rstrip(".")
    if split and split not in SPLIT_NAMES:
        known = set(SPLIT_NAMES.values())
        raise DataError(f"{where}: '{values['split']}' is not a split. {suggest(split, known)}")
    if (uri := _locate(folder, values["path"])) is None:
        raise DataError(
            f"{where}: no file {storage.redact(values['path'])}. "
            "Paths are relative to the table's folder."
        )
    label = " ".join(unicodedata.normalize("NFC", values["label"]).split())
    return Entry(uri, label, SPLIT_NAMES.get(split))
