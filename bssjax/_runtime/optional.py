"""Importing the packages that bssjax can do without."""

import importlib
from types import ModuleType


def require(package: str, purpose: str) -> ModuleType:
    """Import an optional package, or say how to install it."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        project = "scikit-learn" if package == "sklearn" else package
        raise ImportError(
            f"{purpose} needs {project}. Install it with: pip install {project}", name=package
        ) from error
