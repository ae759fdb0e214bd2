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
        raise ImportError(
            f"{purpose} needs {package}, from the extra gcg-gpu[{extra}]: run {install_command(extra)}"
        ) from error
