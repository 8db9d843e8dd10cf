"""Piecewise-affine regularizers for CVXPY: steer a convex model onto discrete values."""

from cvxpar import _pickles, guarantees
from cvxpar._api import certify, path, quantize, solve
from cvxpar._api import register_methods as _register_methods
from cvxpar._certificate.certificate import Certificate
from cvxpar._function.families import (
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
from cvxpar._function.par import PAR
from cvxpar._result import Path, Result

__version__ = "0.1.0"
__all__ = [
    "PAR",
    "Certificate",
    "Path",
    "Result",
    "bridge",
    "certify",
    "convex",
    "grid",
    "guarantees",
    "interpolate",
    "lasso",
    "mcp",
    "nonconvex",
    "path",
    "quantize",
    "quasiconvex",
    "ridge",
    "scad",
    "solve",
    "symmetric",
]

_pickles.register(globals())
_register_methods()
