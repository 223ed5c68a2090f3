"""The colour and the name of each class of a map, in the forms that a GIS reads."""

import re
from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

_COLOURS = (
    *("#2a6fdb", "#f2a93b", "#2ca678", "#d9534f", "#8d67c9"),
    *("#40bcd8", "#9c6b4e", "#e377b5", "#a5b82c", "#5c6b7a"),
)
_WATER = re.compile(r"(?!no[nt]?[-_ ])(.*[-_ ])?(water|flood(ed)?|sea|lake|river)", re.IGNORECASE)
# GDAL's numbers for the type and the use of a column.
_COLUMNS = {"Value": (0, 5), "Class": (2, 2), "Red": (0, 6), "Green": (0, 7), "Blue": (0, 8)}


def class_colour(index: int) -> str:
    """Past ten classes, colours repeat in darker shades."""
    rgb = bytes.fromhex(_COLOURS[index % 10][1:])
    return "#" + bytes(round(value * 0.65 ** (index // 10 % 4)) for value in rgb).hex()


def colour_table(classes: Sequence[str]) -> dict[int, tuple[int, ...]]:
    """Red, green and blue by index. Water gets the blue, and a class named #rrggbb that colour."""
    colours = list(map(class_colour, range(len(classes))))
    water = next((index for index, name in enumerate(classes) if _WATER.fullmatch(name)), 0)
    colours[0], colours[water] = colours[water], colours[0]
    return {
        index: tuple(bytes.fromhex((name if re.fullmatch("#[0-9a-f]{6}", name) else colour)[1:]))
        for index, (name, colour) in enumerate(zip(classes, colours, strict=True))
    }


def attribute_table(classes: Sequence[str]) -> bytes:
    """The content of a map's .aux.xml file: TIFF itself has no place for the names of values."""
    band = SubElement(root := Element("PAMDataset"), "PAMRasterBand", band="1")
    categories = SubElement(band, "CategoryNames")
    table = SubElement(band, "GDALRasterAttributeTable", tableType="thematic")
    for index, (name, numbers) in enumerate(_COLUMNS.items()):
        column = SubElement(table, "FieldDefn", index=str(index))
        for tag, value in zip(("Name", "Type", "Usage"), (name, *numbers), strict=True):
            SubElement(column, tag).text = str(value)
    for index, colour in colour_table(classes).items():
        name = "".join(filter(str.isprintable, classes[index]))
        SubElement(categories, "Category").text = name
        row = SubElement(table, "Row", index=str(index))
        for value in (index, name, *colour):
            SubElement(row, "F").text = str(value)
    indent(root)
    return tostring(root, "utf-8")
