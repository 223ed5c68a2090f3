"""Joining a Ray cluster, and running tasks on it."""
