"""Late imports of optional packages."""

from importlib import import_module
from typing import Any


def install_command(extra: str) -> str:
    return f"pip install '.[{extra}]' in the gcg-gpu source folder"


def require(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        message = f"{purpose} needs {package}, from the extra gcg-gpu[{extra}]: run {install_command(extra)}"
        if not isinstance(error, ModuleNotFoundError):  # it is there, but perhaps built for another NumPy
            message += f"; the one that is installed does not load ({error})"
        raise ImportError(message) from error
