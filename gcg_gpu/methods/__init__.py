"""The methods, as objects that carry their own parameters: `method=GCG4(rho=10, xi=0.5)`."""

from ._auto import Auto
from ._fista import FISTA
from ._gcg1 import GCG1
from ._gcg2 import GCG2
from ._gcg2v import GCG2v
from ._gcg3 import GCG3
from ._gcg4 import GCG4
from ._iicg import IICG
from ._npg import NPG

__all__ = ["FISTA", "GCG1", "GCG2", "GCG3", "GCG4", "IICG", "NPG", "Auto", "GCG2v"]
