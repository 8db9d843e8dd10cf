"""Why a point is rejected, why a model is infeasible, and judging a point on its levels."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from helpers import UNEVEN, all_points, data, least_squares

import cvxpar

WALLED = cvxpar.convex([-1, 0, 1])


def misses(problem, **options):
    certificate = cvxpar.certify(problem, **options)
    return [(each.where, each.index, pytest.approx(each.amount)) for each in certificate.violations]


def test_violations_name_each_part_and_entry_worst_first():
    x = cp.Variable(3, name="x", bounds=[-9, 9])
    X, n = cp.Variable((2, 3), name="X"), cp.Variable(name="n", integer=True)
    rules = [cp.sum(x) == 10.5, X <= 1, cp.norm(x) <= 100, cp.abs(x) <= np.array([20, 0.3, 20])]
    problem = cp.Problem(cp.Minimize(WALLED(x[1:]) + cp.abs(n) + cp.sum(X)), rules)
    x.save_value(np.array([9.25, 0.4, 1.6]))
    X.value = np.array([[0, 0, 3.0], [0, 0, 0]])
    n.save_value(np.array(0.45))
    assert misses(problem) == [
        ("constraints[1]", (0, 2), 2),
        ("constraints[0]", (), 0.75),
        (f"walls of {WALLED!r}(x[1:3])", 1, 0.6),
        ("integrality of n", (), 0.45),
        ("bounds of x", 0, 0.25),
        ("constraints[3]", 1, 0.1),
    ]
    certificate = pickle.loads(pickle.dumps(cvxpar.certify(problem)))
    assert "constraints[1], entry (0, 2), by 2" in str(certificate)


def test_violations_of_gaps_counts_cones_and_domains():
    x, size = cp.Variable(3, name="x"), cvxpar.allowed([0, (1, 2)])
    x.value = np.array([0.0, 0.7, 1.0])
    problem = cp.Problem(cp.Minimize(size(x)), [cvxpar.l0()(x) <= 1])
    assert misses(problem) == [
        ("constraints[0]", (), 1),
        (f"walls and gaps of {size!r}(x)", 1, 0.3),
    ]
    problem = cp.Problem(cp.Minimize(-cp.log(x[1] - 2)), [cp.SOC(x[0], x[1:])])
    assert [each[0] for each in misses(problem)] == ["domain of log(x[1] + -2.0)", "constraints[0]"]


def test_a_feasible_point_has_no_violations():
    problem, _ = least_squares(*data(8, 4), WALLED, 0.1, lambda x: [cp.sum(x) == 0.1])
    result = cvxpar.solve(problem)
    assert not result.certificate.violations and not misses(problem) and not result.conflict


def test_a_conflict_leaves_out_what_has_no_part_and_its_ray_is_one():
    x = cp.Variable(4, name="x")
    rules = [
        x[3] <= 0.5,
        x[0] + x[1] >= 1,
        cp.norm(x) <= 9,
        x[1] + 2 * x[2] == -1.5,
        x[2] >= 0,
        x[0] <= 2,
    ]
    result = cvxpar.solve(cp.Problem(cp.Minimize(cp.sum_squares(x)), rules))
    assert result.conflict == tuple(f"constraints[{i}]" for i in (1, 3, 4, 5))
    assert result.message.endswith("constraints[4] and constraints[5] cannot hold together")
    ray = np.array([float(rule.dual_value) for rule in rules])
    assert ray / ray[1] == pytest.approx([0, 1, 0, 1, 2, 1], abs=1e-6) and ray[1] > 0
    assert x.value is None


@pytest.mark.parametrize(
    ("form", "part"),
    [("complex", cp.imag), ("complex", cp.real), ("hermitian", cp.imag), ("imag", cp.imag)],
)
def test_a_conflict_of_integers_with_one_part_of_a_complex_variable(form, part):
    z, n = cp.Variable((2, 2), **{form: True}), cp.Variable(name="n", integer=True)
    entry = part(z)[0, 1]
    rules = [entry == n, entry >= 0.25, entry <= 0.75]
    result = cvxpar.solve(cp.Problem(cp.Minimize(cp.sum_squares(z)), rules))
    assert result.status == "infeasible"
    assert result.conflict == (*(f"constraints[{i}]" for i in range(3)), "integrality of n")


@pytest.mark.parametrize(
    ("par", "attributes", "total", "call", "expected"),
    [
        (WALLED, {"bounds": [-5, 5]}, 4, cvxpar.solve, "walls of PAR"),
        (cvxpar.ridge([0, 1]), {"nonneg": True}, -1, cvxpar.solve, "bounds of x"),
        (cvxpar.allowed([0, (2, 3)]), {"nonneg": True}, 1, cvxpar.solve, "walls and gaps of PAR"),
        (WALLED, {}, 0.5, cvxpar.quantize, "levels of PAR"),
        (cvxpar.ridge([0, 1]), {"boolean": True}, 0.5, cvxpar.solve, "integrality of x"),
    ],
)
def test_a_conflict_names_walls_bounds_gaps_levels_and_integers(
    par, attributes, total, call, expected
):
    x = cp.Variable(3, name="x", **attributes)
    result = call(cp.Problem(cp.Minimize(par(x)), [x[0] <= 7, cp.sum(x) == total]))
    assert result.status == "infeasible" and len(result.conflict) == 2
    assert result.conflict[0] == "constraints[1]" and result.conflict[1].startswith(expected)
    assert all(name in result.message for name in result.conflict)


def test_a_conflict_among_many_rows_and_a_cone_that_no_proof_covers():
    X = cp.Variable((3, 3), PSD=True, name="X")
    rules = [*(X[i % 3, i % 3] <= 5 + i for i in range(40)), X[0, 1] >= 6]
    result = cvxpar.solve(cp.Problem(cp.Minimize(cp.trace(X)), rules))
    assert result.conflict == (
        "constraints[0]",
        "constraints[1]",
        "constraints[40]",
        "semidefiniteness of X",
    )


def test_each_infeasible_step_of_a_path_has_its_conflict():
    x, least = cp.Variable(2), cp.Parameter()
    problem = cp.Problem(cp.Minimize(WALLED(x)), [cp.sum(x) >= least])
    assert [len(each.conflict) for each in cvxpar.path(problem, least, [1, 3])] == [0, 2]
    assert problem.constraints[0].dual_value > 0


@pytest.mark.parametrize("par", [cvxpar.nonconvex(UNEVEN), cvxpar.convex(UNEVEN)])
def test_a_discrete_point_is_judged_against_the_discrete_problem(par):
    A, b = data(8, 4)
    problem, x = least_squares(A, b, par, 0.05)
    points = all_points(UNEVEN, 4)
    values = np.sum((points @ A.T - b) ** 2, axis=1) / 16 + 0.05 * par.value(points).sum(axis=1)
    best, second = points[np.argsort(values)[:2]]
    x.value = best
    certificate = cvxpar.certify(problem, discrete=True)
    assert certificate.optimal and not certificate.table.violation.any()
    assert not cvxpar.certify(problem).optimal
    x.value = second
    certificate = cvxpar.certify(problem, discrete=True)
    assert certificate.feasible and not certificate.optimal and np.array_equal(x.value, second)
    assert certificate.lower_bound == pytest.approx(values.min())
    x.value = np.array([0, 0, 0.1, 0])
    assert misses(problem, discrete=True) == [(f"levels of {par!r}({x.name()})", 2, 0.1)]
