"""Ingest, streaming, training, sweeps and the command line."""

from sarforge import moved
from sarforge_platform.cpu import limit_spinning

moved.install()
limit_spinning()
