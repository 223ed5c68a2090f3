"""The one-page report beside an adapted checkpoint."""

from collections.abc import Mapping

from sarforge_eval.adapt import summary
from sarforge_eval.pictures import class_colour
from sarforge_eval.report import render_page
from sarforge_eval.report.blocks import Block, Cell, Pictures, Section, Table, data_uri
from sarforge_eval.report.overview import audit_badge
from sarforge_eval.report.probes import confusion_block
from sarforge_eval.results import Result
from sarforge_eval.tables import describe

_MOST_SCENES = 12
_MOST_CLASSES = 30
_MAPS_NOTE = (
    "Held-out ground, with the most errors first. Black has no label or no data. Magenta marks "
    "ground unlike any labelled pixel of the class that it is mapped as. Do not trust it there."
)
_TRIALS_NOTE = (
    "Cross-validated on the saved head's own labels. These scores made the choice, so they are "
    "too kind, and the held-out ones are those to quote."
)


def report_page(result: Result, files: Mapping[str, bytes], labels: str) -> str:
    """`files` are the pictures of the result's panels, and `labels` what the saved head saw."""
    blocks: list[Block] = [
        Table("The head and its controls", *summary.score_table(result), columns=5)
    ]
    header, rows = summary.scene_table(result, _MOST_SCENES)
    if rows:
        blocks.append(Table("Held-out scenes, the worst first", header, rows, columns=7))
    if result.panels:
        blocks.append(_pictures(result, files))
    if "confusion" in result.results[0] and len(result.classes) <= _MOST_CLASSES:
        blocks.append(confusion_block(result))
    if (choice := result.details.get("choice")) and choice["trials"]:
        trials = summary.trial_table(choice)
        blocks.append(Table("How the head was chosen", *trials, columns=6, note=_TRIALS_NOTE))
    sentences = [f"{describe(result)}.", *summary.remarks(result)]
    sentences.append(f"The saved head is fitted on {labels}.")
    badges = [Cell(result.probe, "task", "plain"), audit_badge(result.audit, "audit")]
    section = Section("Held-out score", " ".join(sentences), blocks, badges)
    return render_page([section], {result.model: class_colour(0)})


def _pictures(result: Result, files: Mapping[str, bytes]) -> Pictures:
    rows: dict[int, list[tuple[str, str]]] = {}
    for panel in result.panels:
        rows.setdefault(panel.row, []).append((panel.title, data_uri(files[panel.file])))
    classes = result.classes if result.probe == "masks" else ()
    legend = {name: class_colour(index) for index, name in enumerate(classes)}
    legend = result.details.get("legend", legend)
    note = _MAPS_NOTE if "scenes" in result.details else ""
    return Pictures("Image, truth and map", list(rows.values()), legend=legend, note=note)
