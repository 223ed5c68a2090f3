"""One file for each polarisation, named together as `scene_{HH,HV}.tif`."""

import re
from collections import defaultdict
from collections.abc import Iterable

from sarforge.io.polarisation import find_polarisation, in_standard_order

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


def files_of(product: str) -> list[str]:
    """The URIs that a group stands for; for any other product, its own."""
    match = _GROUP.fullmatch(product)
    return [match[1] + word + match[3] for word in match[2].split(",")] if match else [product]
