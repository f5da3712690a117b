"""Small helpers that several layers share. They import nothing else from the package."""
