"""What stored numbers mean: their kind, their channels, their nodata and their scale."""
