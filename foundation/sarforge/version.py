"""The release number, recorded in everything SARForge writes."""

VERSION = "0.3.0"
