"""Importing the packages that bssjax can do without."""

import importlib
from types import ModuleType

PROJECTS = {"PIL": "pillow", "python_calamine": "python-calamine", "sklearn": "scikit-learn"}


def require(package: str, purpose: str) -> ModuleType:
    """Import an optional package, or say how to install it."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        project = PROJECTS.get(top := package.partition(".")[0], top)
        raise ImportError(
            f"{purpose} needs {project}. Install it with: pip install {project}", name=package
        ) from error
