"""`sarforge adapt` from start to end."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from pydantic_core import to_jsonable_python

from sarforge import storage
from sarforge.errors import ConfigError, DataError, SarforgeError, suggest
from sarforge.io.boxes import holds_boxes
from sarforge.io.folders import is_container, is_role, label_location, split_folders
from sarforge.io.labels import is_label_file
from sarforge.io.labels.pairing import SHAPE_EXTENSIONS
from sarforge.models.card import redacted
from sarforge.models.frozen import FrozenModel
from sarforge.models.registry.release import FILES
from sarforge_eval.adapt import chips, dense
from sarforge_eval.adapt.checkpoint import adapted_model, without_head
from sarforge_eval.adapt.report import report_page
from sarforge_eval.cache import model_digest
from sarforge_eval.datasets.scenes import SceneOptions, Target
from sarforge_eval.datasets.source import DataOptions, refuse_test_split
from sarforge_eval.models import load_model, model_names
from sarforge_eval.report import REPORT
from sarforge_eval.results import Result
from sarforge_eval.tables import card_entry

HEADS = {"chips": chips.HEADS, "masks": dense.HEADS, "heights": dense.HEADS, "boxes": ("boxes",)}
"""The heads of each task. The first is the default."""
_SCENE_KEYS = SceneOptions.model_fields.keys() - DataOptions.model_fields.keys()
_CHIP_KEYS = {"shots", "join", "k", "protocol", "crop", "per_class"}
_HEIGHT = re.compile(r"(?<![a-z])(heights?|n?dsm|agl)(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Adaptation:
    """What `adapt` returns."""

    model: FrozenModel
    """The model with its new head."""
    task: str
    """What the head predicts: "chips", "masks", "heights" or "boxes"."""
    head: str
    """The kind of head that was fitted."""
    result: Result
    """The held-out scores of the head and of the controls."""
    labels: str
    """Which labels the model has learned from, in words."""
    report: str = ""
    """An HTML page with the scores, and with pictures of held-out scenes."""


def adapt(
    model: FrozenModel | storage.Uri,
    data: storage.Uri,
    out: storage.Uri | None = None,
    task: str | None = None,
    head: str | None = None,
    finetune: bool = False,
    **settings: Any,
) -> Adaptation:
    """Score a head on held-out labels, fit it on all labels that are not a test split, and save it.

    `task` is "chips", "masks", "heights" or "boxes". By default the layout of `data` tells.
    `settings` are those of the task's probe, such as `classes`, `labels`, `crop` or `steps`.
    `model` itself is not changed. Nothing is left at `out` unless all went well.
    """
    data = os.fspath(data)
    if out is not None:
        storage.check_unused(out)
    if not storage.exists(data):
        storage.check_reachable(data)
        raise DataError(f"{storage.redact(data)}: no such file or folder.")
    refuse_test_split(data)
    task = task or find_task(data, settings)
    head = _checked_head(task, head, finetune, settings)
    name = "model" if isinstance(model, FrozenModel) else model_names([os.fspath(model)])[0]
    base = without_head(model if isinstance(model, FrozenModel) else load_model(os.fspath(model)))

    settings = {"data": data, **settings}
    if task == "chips":
        fitted = chips.adapt_chips(base, head, finetune, settings)
    elif task == "boxes":
        from sarforge_eval.detect.adapt import adapt_boxes  # which imports this package

        fitted = adapt_boxes(base, finetune, settings)
    else:
        target: Target = "mask" if task == "masks" else "height"
        fitted = dense.adapt_dense(base, target, head, finetune, settings)

    record = {"task": task, "head": head, "finetune": finetune, **settings}
    record = redacted(to_jsonable_python(record))
    identity = {"probe": task, "name": "Held-out score", "model": name, "settings": record}
    result = fitted.result.model_copy(update=identity | {"model_digest": model_digest(base)})
    sensor = settings.get("sensor") or fitted.images[0].sensor or _data_name(data)
    score = card_entry(result) | {"saved head": f"Fitted on {fitted.labels}."}
    adapted = adapted_model(base, fitted, sensor, record, score)
    report = report_page(result, fitted.files, fitted.labels)
    if out is not None:
        _save(adapted, report, out)
    return Adaptation(adapted, task, head, result, fitted.labels, report)


def find_task(data: str, settings: dict[str, Any]) -> str:
    """Scenes have label files, in a folder or beside them. Anything else is taken for chips."""
    labels = settings.get("labels")
    if (not labels or not str(labels).lower().endswith(SHAPE_EXTENSIONS)) and holds_boxes(
        data, labels
    ):
        return "boxes"
    if labels:
        name = settings.get("attribute") or str(labels).rstrip("/").rpartition("/")[2]
        return "heights" if _HEIGHT.search(name) else "masks"
    if not storage.is_folder(data):
        return "chips" if data.lower().endswith((".csv", ".tsv", ".txt")) else "masks"
    folder = split_folders(data).get("train", data)
    masks, heights = (label_location(folder, layer, None) for layer in ("mask", "height"))
    if masks or heights:  # labels/ may hold either
        is_named = masks == heights and _HEIGHT.search(_data_name(data))
        return "heights" if is_named or not masks else "masks"
    names = storage.list_names(folder)
    if beside := [n for n in names if is_label_file(n) or n.lower().endswith(SHAPE_EXTENSIONS)]:
        return "heights" if all(map(_HEIGHT.search, beside)) else "masks"
    return "masks" if _SCENE_KEYS & settings.keys() else "chips"


def _checked_head(task: str, head: str | None, finetune: bool, settings: dict[str, Any]) -> str:
    if task not in HEADS:
        raise ConfigError(f"--task: there is no '{task}'. {suggest(task, HEADS)}")
    foreign = {"chips": _SCENE_KEYS, "boxes": _CHIP_KEYS - {"shots"}}.get(task, _CHIP_KEYS)
    if stray := sorted(foreign & settings.keys()):
        raise ConfigError(
            f"--{stray[0].replace('_', '-')}: does not apply, since the labels are taken for "
            f"{task}. Leave it out, or say what they are with --task."
        )
    if head is not None and head not in HEADS[task]:
        raise ConfigError(f"--head: {task} have no '{head}' head. {suggest(head, HEADS[task])}")
    if settings.get("level") == "own":
        raise ConfigError("--level own: an adapted model is saved with one level. Leave it out.")
    is_dense = task in ("masks", "heights")
    return head or (dense.DECODER if finetune and is_dense else HEADS[task][0])


def _data_name(data: str) -> str:
    """The last folder that says more than "train" or "images". It stands for the sensor."""
    names = storage.redact(storage.absolute(data)).split("/")[
        : None if storage.is_folder(data) else -1
    ]
    return next(
        (n for n in names[::-1] if n and not is_role(n) and not is_container(n)), "labelled"
    )


def _save(model: FrozenModel, report: str, out: storage.Uri) -> None:
    storage.check_unused(out)  # again, since the fit took a while
    try:
        storage.write_bytes(storage.join(out, REPORT), report.encode())
        model.save(out)
    except BaseException:
        with suppress(SarforgeError):
            for name in (*FILES, REPORT):
                storage.remove(storage.join(out, name))
        raise
