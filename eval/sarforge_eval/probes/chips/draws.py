"""Seeded draws of a few labels a class, and the scores of a classifier over them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from sarforge import storage
from sarforge.errors import DataError
from sarforge_eval.datasets.chips import ChipSet
from sarforge_eval.metrics.classes import class_scores, confusion_matrix, per_class_lists
from sarforge_eval.results import Row, summarise

Shots = int | Literal["all"]
Classifier = Callable[[np.ndarray], np.ndarray]
"""From the indices of the labelled chips to a class for each of the test chips."""
USUAL_SHOTS = (1, 2, 5, 10, 20, 40)


@dataclass(frozen=True, eq=False)
class LabelDraws:
    """Every model and control gets the same draws, and more shots only add to a draw's labels."""

    chips: ChipSet
    shots: Sequence[Shots]
    orders: np.ndarray
    """(draws, most shots, classes) chip indices."""

    def labelled(self, shots: Shots) -> list[np.ndarray]:
        return [self.chips.train] if shots == "all" else [o[:shots].ravel() for o in self.orders]

    def as_names(self, root: str) -> dict[str, Any]:
        """Draw d with n shots is the first n chips of each class in `draws[d]`."""
        prefix = storage.absolute(root) + "/"
        names = [storage.redact(entry.uri.removeprefix(prefix)) for entry in self.chips.entries]
        draws = [
            {name: [names[i] for i in order[:, c]] for c, name in enumerate(self.chips.classes)}
            for order in self.orders
        ]
        return {"format_version": 1, "draws": draws}

    def score(self, classify: Classifier, shots: Shots) -> Row:
        chips, scores, confusions = self.chips, [], []
        truth = chips.labels[chips.test]
        angles = np.array([chips.entries[index].depression_deg or 0 for index in chips.test])
        apart = np.unique(angles if chips.protocol == "mstar-depression" else angles[:0])
        for labelled in self.labelled(shots):
            predicted, scored = classify(labelled), ~np.isin(chips.test, labelled)
            confusions.append(
                confusion_matrix(truth[scored], predicted[scored], len(chips.classes))
            )
            overall = class_scores(confusions[-1])
            scores.append(
                {"top1": 100 * overall["accuracy"], "f1_macro": overall["f1_macro"]}
                | {f"top1_{a}deg": 100 * np.mean((predicted == truth)[angles == a]) for a in apart}
            )
        confusion = np.sum(confusions, axis=0)
        return summarise(scores, "top1") | {
            "confusion": confusion.tolist(),
            "per_class": per_class_lists(confusion),
        }


def draw_labels(chips: ChipSet, shots: Sequence[Shots], draws: int, seed: int) -> LabelDraws:
    """With no `shots`, as many of `USUAL_SHOTS` as the smallest class allows."""
    members = [chips.train[chips.labels[chips.train] == c] for c in range(len(chips.classes))]
    smallest = min(range(len(members)), key=lambda c: len(members[c]))
    is_pool = chips.test is chips.train
    most = len(members[smallest]) - is_pool
    if "all" in shots and is_pool:
        raise DataError("With shots=all a pool has nothing left to score. Give a test split.")
    shots = shots or [count for count in USUAL_SHOTS if count <= max(most, 1)]
    needed = max((count for count in shots if count != "all"), default=0)
    if needed > most:
        raise DataError(
            f"The class '{chips.classes[smallest]}' has {len(members[smallest])} chips to draw "
            f"from, too few for {needed} labels{' and one to score' * is_pool}. "
            f"Add chips{f', or use --shots {most} or fewer' * (most > 0)}."
        )
    generators = (np.random.default_rng([seed, draw]) for draw in range(draws))
    orders = [np.stack([rng.permutation(m)[:needed] for m in members], 1) for rng in generators]
    return LabelDraws(chips, list(dict.fromkeys(shots)), np.stack(orders))
