"""Beamformers for vector sensors and sparse scenes."""
