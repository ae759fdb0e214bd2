"""The compiled module, or None."""

from importlib import import_module
from typing import Any

try:
    compiled: Any = import_module("._compiled", __package__)
except ImportError:
    compiled = None
