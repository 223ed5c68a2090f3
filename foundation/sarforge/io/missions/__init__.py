"""The products of each mission or provider, with their metadata and calibration."""
