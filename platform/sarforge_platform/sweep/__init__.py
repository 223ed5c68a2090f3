"""Searching recipe keys with Ray Tune, ranked by a validation probe."""
