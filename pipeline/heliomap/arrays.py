"""Short names for NumPy arrays in type annotations."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""An array of any shape and dtype."""
Floats: TypeAlias = NDArray[np.floating[Any]]
"""An array of floating-point numbers, of any shape and precision."""
