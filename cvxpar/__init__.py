"""Piecewise-affine regularizers for CVXPY: steer a convex model onto discrete values."""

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
