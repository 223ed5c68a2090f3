"""The heads that are chosen by cross-validation (see docs/adapt.md)."""

AUTO = "auto"
