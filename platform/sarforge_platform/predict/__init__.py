"""`despeckle`, `predict` and `embed` over many scenes (see docs/inference.md)."""
