"""Small helpers that several layers share. Nothing here knows about acoustics."""
