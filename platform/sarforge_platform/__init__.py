"""Ingest, streaming, training, sweeps and the command line."""

from sarforge import moved

moved.install()
