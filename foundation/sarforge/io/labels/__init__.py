"""Pixel labels: finding each image's label file, and reading masks, heights and shapes.

Imports no torch.

>>> files = pair_labels(image_uris, "masks/")
>>> legend = survey_masks(files.values(), classes=["land", "water"])
>>> mask = open_label(files[uri], image_shape).mask(legend, window)
"""

from sarforge.io.labels.files import LabelFile, open_label
from sarforge.io.labels.legend import UNLABELLED, Legend
from sarforge.io.labels.pairing import is_label_file, pair_labels
from sarforge.io.labels.survey import survey_masks, warn_of_empty_classes
from sarforge.io.labels.vectors import LabelsMissError, VectorOptions

__all__ = [
    "UNLABELLED",
    "LabelFile",
    "LabelsMissError",
    "Legend",
    "VectorOptions",
    "is_label_file",
    "open_label",
    "pair_labels",
    "survey_masks",
    "warn_of_empty_classes",
]
