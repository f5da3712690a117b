"""Digests from content, and the results that are kept under them."""
