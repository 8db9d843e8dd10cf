"""The public names and their arguments. A line of data/public_names.txt is kept for good."""

import inspect
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from helpers import UNEVEN, data, least_squares

import cvxpar
from cvxpar import estimators, guarantees


def arguments(function):
    if not callable(function):
        return ""
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def public(names):
    return [name for name in names if not name.startswith("_") and not name.endswith("_request")]


def declared():
    for module in (cvxpar, guarantees, estimators):
        for name in module.__all__:
            item = getattr(module, name)
            # Only cvxpar builds its results, so their constructors are not public.
            built = name not in ("Certificate", "Path", "Result")
            yield f"{module.__name__}.{name}{arguments(item) if built else ''}"
            ours = (c for c in getattr(item, "__mro__", ()) if c.__module__.startswith("cvxpar"))
            for member in public({member for cls in ours for member in vars(cls)}):
                yield f"{name}.{member}{arguments(getattr(item, member))}"


def returned():
    (A, b), par, lam = data(8, 3), cvxpar.lasso(UNEVEN), cp.Parameter(nonneg=True)
    iterates = []
    path = cvxpar.path(least_squares(A, b, par, lam)[0], lam, [1], callback=iterates.append)
    objects = [path, path[0], path[0].certificate, iterates[0]]
    objects += [
        guarantees.quantization_bound(A, par),
        guarantees.ridge_distances(3, 1, 1),
        guarantees.excess_risk_bound(A, 1, 1),
        guarantees.lasso_error_bound(A, b, par, 1, 1),
    ]
    for name in estimators.__all__:
        folds = {"alphas": 2, "cv": 2} if name.endswith("CV") else {}
        objects.append(getattr(estimators, name)(par, **folds).fit(A, np.arange(8) % 2))
    yield from (f"{type(each).__name__}.{name}" for each in objects for name in public(vars(each)))
    yield from (f"history.{name}" for name in path[0].history.dtype.names)
    yield from (f"table.{name}" for name in path[0].certificate.table.dtype.names)


def choices():
    """The values of each keyword, as its error message lists them."""
    problem = least_squares(*data(8, 3), cvxpar.lasso(UNEVEN), 1)[0]
    for call, keyword in [
        (cvxpar.solve, "method"),
        (cvxpar.solve, "option"),
        (cvxpar.solve, "rho_update"),
        (cvxpar.solve, "x_step"),
        (cvxpar.quantize, "method"),
    ]:
        with pytest.raises((TypeError, ValueError), match="Choose from") as error:
            call(problem, **{keyword: "?"})
        names = str(error.value).partition("Choose from: ")[2].rstrip(".").split(", ")
        yield from (f"{call.__name__} {keyword} {name}" for name in names)
    registered = (name for name in cp.Problem.REGISTERED_SOLVE_METHODS if name.startswith("par"))
    yield from (f"problem.solve method {name}" for name in registered)


def test_the_public_names_are_those_listed():
    listed = (Path(__file__).parent / "data" / "public_names.txt").read_text().splitlines()
    assert {*declared(), *returned(), *choices()} == set(listed)
    assert {*public(vars(cvxpar)), "verify"} == {*cvxpar.__all__, "estimators", "verify"}
