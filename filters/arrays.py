"""Array types. Compiled functions take their signatures from those that give a dimension."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

# All are contiguous, with the last index varying fastest.
Vector = Annotated[Floats, np.float64, 1]
Matrix = Annotated[Floats, np.float64, 2]
Cube = Annotated[Floats, np.float64, 3]
Hypercube = Annotated[Floats, np.float64, 4]
IntVector = Annotated[Ints, np.int64, 1]
IntMatrix = Annotated[Ints, np.int64, 2]
Records = NDArray[Any]  # annotate it with a structured dtype, whose fields kernels read by name
