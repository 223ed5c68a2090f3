"""A model registry on a folder or S3, with no server (see docs/models.md)."""
