"""Checks of samples, bins and channels that need no model of the sources."""
