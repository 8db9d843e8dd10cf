"""The paths by which pickles name cvxpar's objects. They outlive any move of the files."""

import sys
from types import ModuleType
from typing import Any

from cvxpar._core.function.atom import ParAtom, par_canon
from cvxpar._core.function.par import PAR, from_arrays
from cvxpar._core.function.stack import Stack
from cvxpar._parse.data_checks import NotDCPError
from cvxpar._proof.certificate import Certificate, Violation
from cvxpar._proof.row_names import RowNames
from cvxpar._result import Iterate, Path, Result
from cvxpar._run.trace import Trace, TraceItem

# New pickles say cvxpar.<name>. No name may be removed.
_LASTING: dict[str, Any] = {
    "PAR": PAR,
    "Certificate": Certificate,
    "Path": Path,
    "Result": Result,
    "_Iterate": Iterate,
    "_NotDCPError": NotDCPError,
    "_ParAtom": ParAtom,
    "_RowNames": RowNames,
    "_Stack": Stack,
    "_Trace": Trace,
    "_TraceItem": TraceItem,
    "_Violation": Violation,
    "_par_from_arrays": from_arrays,
    "_par_canon": par_canon,  # a compiled problem keeps CVXPY's table of canonical forms
}
# Modules that are gone, and what older pickles look for in them.
_FORMER: dict[str, dict[str, Any]] = {
    "cvxpar._modelling": {},
    "cvxpar._modelling.atom": {"ParAtom": ParAtom, "par_canon": par_canon},
    "cvxpar._modelling.reader": {"NotDCPError": NotDCPError},
}


def register(namespace: dict[str, Any]) -> None:
    """Give each object its lasting name in the package's `namespace`, and revive old modules."""
    for name, item in _LASTING.items():
        item.__module__ = "cvxpar"
        item.__qualname__ = name
        namespace[name] = item
    for path, contents in _FORMER.items():
        sys.modules[path] = ModuleType(path)
        vars(sys.modules[path]).update(contents)
