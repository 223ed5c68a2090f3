"""The files that inference writes: GeoTIFF maps and tables of embeddings."""
