"""One self-contained HTML page on runs and their evaluation (see docs/report.md).

A new section is a file here with `sections(inputs) -> list[Section]`, and a line in `SECTIONS`.
"""

from collections.abc import Mapping, Sequence
from importlib import import_module

import jinja2

from sarforge import storage
from sarforge.errors import DataError
from sarforge.version import VERSION
from sarforge_eval.report.blocks import Section
from sarforge_eval.report.inputs import gather

__all__ = ["render_page", "write_report"]

SECTIONS = ("overview", "sweep", "probes", "training")
REPORT = "report.html"


def render_page(sections: Sequence[Section], models: Mapping[str, str]) -> str:
    """Return the HTML of these sections. `models` has the colour of each model, by its name."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__name__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    template = environment.get_template("page.html.jinja")
    return template.render(sections=sections, models=models, version=VERSION)


def write_report(folders: Sequence[storage.Uri], out: storage.Uri | None = None) -> str:
    """Report on runs and results folders. Returns the page's URI, by default in the first."""
    inputs = gather(folders)
    modules = (import_module(f"{__name__}.{name}") for name in SECTIONS)
    sections = [section for module in modules for section in module.sections(inputs)]
    if not sections:
        raise DataError(
            f"{storage.redact(folders[0])}: holds no run and no evaluation results. Give the --out "
            "folder of `sarforge pretrain` or of `sarforge eval`."
        )
    uri = storage.absolute(out or folders[0])
    if out is None or storage.is_folder(uri):
        uri = storage.join(uri, REPORT)
    storage.write_bytes(uri, render_page(sections, inputs.colours).encode())
    return uri
