"""Ingest: from scenes as their providers deliver them to a shard set (see docs/data.md)."""

from sarforge_platform.ingest.options import IngestOptions
from sarforge_platform.ingest.run import IngestSummary, ingest

__all__ = ["IngestOptions", "IngestSummary", "ingest"]
