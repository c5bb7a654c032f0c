"""Names for the NumPy columns that the protocol passes around."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Flags: TypeAlias = NDArray[np.bool_]
Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Memory: TypeAlias = NDArray[Any]
"""A row for each voter: numbers, or one object that holds as many as the voter needs."""
