"""Pixel labels: finding each image's label file, and reading masks and heights. Imports no torch.

>>> files = pair_labels(image_uris, "masks/")
>>> legend = survey_masks(files.values(), classes=["land", "water"])
>>> mask = open_label(files[uri], image_shape).mask(legend, window)
"""

from sarforge.labels.files import LabelFile, open_label
from sarforge.labels.legend import UNLABELLED, Legend
from sarforge.labels.pairing import is_label_file, pair_labels
from sarforge.labels.survey import survey_masks

__all__ = [
    "UNLABELLED",
    "LabelFile",
    "Legend",
    "is_label_file",
    "open_label",
    "pair_labels",
    "survey_masks",
]
