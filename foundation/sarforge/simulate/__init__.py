"""A physical SAR simulator: the built-in data (see docs/simulator.md). Imports no torch."""

from sarforge.simulate.dataset import SimulateOptions, simulate

__all__ = ["SimulateOptions", "simulate"]
