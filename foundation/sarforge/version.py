"""The release number, recorded in everything SARForge writes."""

VERSION = "0.2.0"
