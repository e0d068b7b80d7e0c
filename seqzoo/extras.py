"""Import an optional library, or say which extra brings it."""

import importlib
from types import ModuleType


def require(module: str, extra: str, feature: str) -> ModuleType:
    """Give the module, or raise ``ImportError`` with what to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{feature} needs seqzoo's {extra!r} extra. In a clone of seqzoo, run "
            f'pip install ".[{extra}]"; or install {module.partition(".")[0].replace("_", "-")}.'
        ) from error
