"""The rows of the arrays in which `baseline` fits one series after another.

The kernels hold consecutive weeks of one series in their `lanes`. Different series need different numbers of rounds, so
side by side they would wait for each other. Each row is therefore a whole number of lanes long.
"""

import numpy as np
from numpy.typing import NDArray

LAGS = 4

# These are the rows of `weeks`, which has a column for each week. It starts with a few extra weeks that are treated as
# missing. `noise` describes RISE, and any kernel may use the last four rows for its own ends. LAGGED follows a row of
# zeros, so it can be read from before its first week, as far back as a row is long.
Y, KNOWN, EXPOSURE, MU, W, RISE, ZEROS, LAGGED, FIRST, SECOND, THIRD = range(11)
# These are the rows of `terms`, which has a column for each term. NUMBER holds the number of each column.
NUMBER, BETA, PRIOR, MAX_PRIOR, GRADIENT, STEP, COSINES, SINES, RHO = range(9)

Places = NDArray[np.uint32]  # These are columns of `weeks`. An index with no sign needs no check for being negative.
