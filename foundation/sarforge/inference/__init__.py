"""Running a frozen model over scenes of any size, window by window (see docs/inference.md)."""
