"""The libraries of the formats that only some users need."""

from importlib import import_module
from pathlib import Path
from typing import Any


def library_for(path: Path, description: str, module: str) -> Any:
    """Return the module, or say how to install it."""
    try:
        return import_module(module)
    except ImportError:
        raise ImportError(
            f"{path} is {description}, which needs the package {module}. Run: pip install 'acoular-selfcal[formats]'"
        ) from None
