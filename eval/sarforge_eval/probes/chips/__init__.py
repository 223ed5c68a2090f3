"""Probes that classify whole chips from a few labels."""
