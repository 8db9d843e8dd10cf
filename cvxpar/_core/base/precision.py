"""The tolerances that several files rely on. Each of the others stands at the top of its file."""

import numpy as np

EPS = float(np.finfo(float).eps)
TINY = 1e-300  # keeps a divisor from being 0, and changes no other number
ROUNDING = 1e-15  # the error of a computed sum, relative to the size of its terms
SAME_NUMBER = 1e-14  # two short computations of one number differ by less than this share
MERIT_NOISE = 1e-13  # a line search forgives this relative rise, or rounding would end it
TIGHT_GAP = 1e-9  # aimed for whatever `tol` is, so that a gap is the point's and not the method's
SOLVER_ACCURACY = 1e-8  # the relative gap or residual that a convex solve can be relied on for
FAINT = 1e-6  # of a row's largest coefficient: a mixed-integer solver may overlook a smaller one
FEASIBILITY = 1e-8  # the relative violation that a constraint may have
DECISIVE = 1e-11  # the share of its terms by which a ray's value must clear 0
