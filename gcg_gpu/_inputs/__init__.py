"""Anything that a user passes becomes a checked number, a vector, or an operator on its device, once."""

from .matrices import MatrixLike, as_operator
from .placement import Home, Placement, parse_device
from .sides import RightHandSides

__all__ = ["Home", "MatrixLike", "Placement", "RightHandSides", "as_operator", "parse_device"]
