"""SAFE, a masked Siamese network for SAR: the method, and its positives from look-alike samples."""

from sarforge.methods.safe.method import Safe, SafeConfig

__all__ = ["Safe", "SafeConfig"]
