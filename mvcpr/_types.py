"""Type aliases shared by the whole library."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
#: A dense array or any SciPy sparse matrix or array, as a user hands it in.
Matrix: TypeAlias = Any
#: A checked matrix: CSC or CSR, float64 or complex128, with no duplicates and no stored zeros.
Sparse: TypeAlias = Any
Matrices: TypeAlias = Sequence[Matrix] | Array
Measurements: TypeAlias = Sequence[ArrayLike] | Array
Groups: TypeAlias = int | Sequence[Any] | Array
Seed: TypeAlias = int | Sequence[int] | np.random.SeedSequence | np.random.Generator | None
