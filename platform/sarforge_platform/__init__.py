"""Ingest, streaming, training, sweeps and the command line."""
