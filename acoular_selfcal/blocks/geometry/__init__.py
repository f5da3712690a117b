"""Sensors, grids and steering vectors, and what an array can tell about its gains."""
