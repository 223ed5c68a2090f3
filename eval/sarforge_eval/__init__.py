"""Probes, metrics and reports for frozen models. Imports no Ray."""
