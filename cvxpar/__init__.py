"""Piecewise-affine regularizers for CVXPY: steer a convex model onto discrete values.

A piecewise-affine regularizer (PAR) has kinks at levels that you choose. It pulls a solution's
entries onto them, as the l1 norm pulls them onto zero.

>>> import cvxpy as cp
>>> import numpy as np
>>> import cvxpar
>>> x = cp.Variable(3)
>>> misfit = cp.sum_squares(x - np.array([0.1, 0.7, 1.5])) / 2
>>> par = cvxpar.convex(levels=[-1, 0, 1, 2])
>>> problem = cp.Problem(cp.Minimize(misfit + 0.5 * par(x)))
>>> cvxpar.solve(problem).status, x.value.round(9).tolist()
('optimal', [0.0, 0.45, 1.0])
>>> cvxpar.quantize(problem).status, x.value.tolist()
('optimal', [0.0, 0.0, 1.0])

Making a PAR
    convex, ridge, lasso: convex, so the optimum is always within reach.
    quasiconvex, nonconvex, bridge, scad, mcp: less shrinkage, and local minima.
    allowed, l0, piecewise: least sizes, counts, fees and price tables, without booleans.
    PAR, symmetric, interpolate, grid, stack: your own shapes, levels, and one for each entry.

Solving
    solve: the problem as written. It returns a Result, whose status says what is proved.
    quantize: the same, with every entry on a level.
    path: one solve for each value of a Parameter.
    certify: judges any point, and can write a proof that "python -m cvxpar.verify" checks.

Modules
    estimators: scikit-learn regressors and classifiers.
    guarantees: the bounds of Ma and Xiao, "Quantization through Piecewise-Affine Regularization".

Try help(cvxpar.solve), or start the manual at docs/choosing.md.
"""

from cvxpar import _pickles, guarantees
from cvxpar._api import certify, path, quantize, solve
from cvxpar._api import register_methods as _register_methods
from cvxpar._core.function.families import (
    bridge,
    convex,
    grid,
    interpolate,
    lasso,
    mcp,
    nonconvex,
    quasiconvex,
    ridge,
    scad,
    symmetric,
)
from cvxpar._core.function.par import PAR
from cvxpar._core.function.segments import allowed, l0, piecewise
from cvxpar._core.function.stack import stack
from cvxpar._proof.certificate import Certificate
from cvxpar._result import Path, Result

__version__ = "0.1.0"
__all__ = [
    "PAR",
    "Certificate",
    "Path",
    "Result",
    "allowed",
    "bridge",
    "certify",
    "convex",
    "grid",
    "guarantees",
    "interpolate",
    "l0",
    "lasso",
    "mcp",
    "nonconvex",
    "path",
    "piecewise",
    "quantize",
    "quasiconvex",
    "ridge",
    "scad",
    "solve",
    "stack",
    "symmetric",
]

_pickles.register(globals())
_register_methods()
