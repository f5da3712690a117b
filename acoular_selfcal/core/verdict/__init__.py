"""Whether a fit deserves trust, and what is wrong if it does not."""
