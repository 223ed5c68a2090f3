"""Products that are not one file each.

A file for each polarisation is `scene_{HH,HV}.tif`, one STAC item of many `items.json#/ID`, and one
product in an archive `chips.zip#/PATH`.
"""

import re
from collections import defaultdict
from collections.abc import Iterable
from urllib.parse import quote, unquote

from sarforge.io.polarisation import find_polarisation, in_standard_order

ARCHIVE = re.compile(r".*\.(?:zip|tar|tar\.gz|tgz)", re.IGNORECASE | re.DOTALL)
_GROUP = re.compile(r"(.*)\{([HV]{2}(?:,[HV]{2})+)\}([^/]*)", re.IGNORECASE | re.DOTALL)


def group_polarisations(uris: Iterable[str]) -> list[str]:
    """Files of one folder whose names differ in nothing but the polarisation become one URI."""
    groups: dict[tuple[str, str], list[str]] = defaultdict(list)
    products = []
    for uri in uris:
        start = uri.rfind("/") + 1
        if match := find_polarisation(uri[start:]):
            groups[uri[: start + match.start()], uri[start + match.end() :]].append(match[0])
        else:
            products.append(uri)
    for (before, after), words in groups.items():
        spelling = {word.upper(): word for word in words}
        if len(words) == len(spelling) > 1:
            listed = ",".join(spelling[name] for name in in_standard_order(spelling))
            products.append(f"{before}{{{listed}}}{after}")
        else:
            products += [before + word + after for word in words]
    return products


def iq_pair(name: str) -> list[str]:
    """The names of both files, if this is one of SNAP's `i_VV.img` and `q_VV.img`."""
    return [f"i{name[1:]}", f"q{name[1:]}"] if re.fullmatch(r"[iq](_.*)?\.img", name) else []


def member_uri(archive: str, path: str) -> str:
    """Of one product in a zip or a tar."""
    return f"{archive}#/{quote(path, safe='')}"


def archive_member(product: str) -> tuple[str, str] | None:
    """The archive's URI and the path in it, if `product` names one product of an archive."""
    match = re.fullmatch(rf"({ARCHIVE.pattern})#/([^/]+)", product, ARCHIVE.flags)
    return (match[1], unquote(match[2])) if match else None


def stac_item_uri(collection: str, item_id: str) -> str:
    """Of one item in a collection."""
    return f"{collection}#/{quote(item_id, safe='')}"


def stac_item(product: str) -> tuple[str, str] | None:
    """The item collection's URI and the item's id, if `product` names one item of many."""
    match = re.fullmatch(r"(https?://.*|.*json)#/([^/]+)", product, re.IGNORECASE | re.DOTALL)
    return (match[1], unquote(match[2])) if match else None


def files_of(product: str) -> list[str]:
    """The URIs that a group stands for; for any other product, its own."""
    if item := stac_item(product):
        return [item[0]]
    match = _GROUP.fullmatch(product)
    return [match[1] + word + match[3] for word in match[2].split(",")] if match else [product]
