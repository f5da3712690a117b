"""Where the repository and the tests' stored files are."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
FILES = ROOT / 'tests' / 'files'
