"""Probes, metrics and reports for frozen models. Imports no Ray."""

from sarforge import moved

moved.install()
