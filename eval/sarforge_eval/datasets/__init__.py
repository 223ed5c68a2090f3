"""Labelled data for the probes: chips with a class, and scenes with masks or heights."""
