"""Box labels as they are published (see docs/detection.md). Imports no torch.

>>> labels = read_boxes("ships/")
>>> labels.classes, labels.images[0].boxes.corners
"""

from sarforge.io.boxes.boxes import Boxes
from sarforge.io.boxes.dataset import BoxLabels, LabelledImage, holds_boxes, read_boxes

__all__ = ["BoxLabels", "Boxes", "LabelledImage", "holds_boxes", "read_boxes"]
