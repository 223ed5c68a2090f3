"""The one trainer for all methods."""
