"""The tolerances that more than one part relies on. Each of the others stands in its own file."""

import numpy as np

EPS = float(np.finfo(float).eps)

ROUNDING = 1e-15  # the error of a computed sum, relative to the size of its terms

FEASIBILITY = 1e-8  # relative violation that a constraint may have
