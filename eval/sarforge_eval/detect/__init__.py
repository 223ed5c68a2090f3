"""Detection from labelled boxes: fitting, scoring and the CFAR control (see docs/detection.md)."""
