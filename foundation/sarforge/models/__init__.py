"""Frozen models: the checkpoint format, loading, the registry, import and export."""
