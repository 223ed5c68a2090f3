"""Probes that predict a value for each pixel: their features, heads and scoring."""
