"""Evaluation results, cut down to what a model card shows."""

import json
from collections.abc import Sequence
from typing import Any

from sarforge import storage
from sarforge.core.records import parse_record
from sarforge.core.text import read_text
from sarforge.errors import TOO_DEEP, DataError
from sarforge.models.frozen import FrozenModel
from sarforge_eval.cache import model_digest
from sarforge_eval.results import FORMAT_VERSION, Result, find_results, read_result
from sarforge_eval.tables import card_entry

MAX_BYTES = 64 * 2**20
_FIX = "Give what `sarforge eval ... --json` prints, or the folder of its --out."


def _read(uri: str) -> list[Result]:
    if storage.is_folder(uri):
        return [read_result(folder) for folder in find_results(uri)]
    try:
        values = json.loads(read_text(uri, MAX_BYTES))
    except RecursionError:
        raise DataError(f"{storage.redact(uri)}: {TOO_DEEP}") from None
    except ValueError as cause:
        raise DataError(f"{storage.redact(uri)}: not valid JSON ({cause}). {_FIX}") from None
    if not isinstance(values, dict):
        return []
    records = values.get("probes") if "probes" in values else [values]  # a suite, or one probe
    return [
        parse_record(Result, json.dumps(record).encode(), uri, FORMAT_VERSION, DataError)
        for record in (records if isinstance(records, list) else [])
    ]


def card_results(model: FrozenModel, sources: Sequence[str], run: str) -> list[dict[str, Any]]:
    """The results in `sources`, or without any those in `run`/eval, that scored these weights."""
    digest, found = model_digest(model), []
    for source in sources:
        results = _read(source)
        if not results:
            raise DataError(f"{storage.redact(source)}: holds no results. {_FIX}")
        if all(result.model_digest != digest for result in results):
            raise DataError(
                f"{storage.redact(source)}: scores other weights ({results[0].model}) than those "
                "being published. Evaluate this model, or leave the file out."
            )
        found += results
    if not sources and storage.is_folder(own := storage.join(run, "eval")):
        found = _read(own)
    entries = [card_entry(result) for result in found if result.model_digest == digest]
    return [entry for index, entry in enumerate(entries) if entry not in entries[:index]]
