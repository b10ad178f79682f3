"""Array aliases. Docstrings give the shapes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Counts = Floats | Ints
Bools = NDArray[np.bool_]
Seed = int | np.random.Generator | np.random.RandomState | None
