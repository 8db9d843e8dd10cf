"""A fault in a heuristic cannot become a status, and a derived model passes up only its due."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from helpers import data
from hypothesis import given
from hypothesis import strategies as st
from routes import only_steps, with_step

import cvxpar
from cvxpar._core.model.point import NoOptimum, Point
from cvxpar._parse.reader import Reader
from cvxpar._proof.bound import Bound
from cvxpar._proof.checks.unimodular import _determinant, is_unimodular
from cvxpar._proof.claims import INFEASIBLE, UNBOUNDED, Relation, trusted
from cvxpar._proof.derived import Derived
from cvxpar._routes import levels, nonconvex, segments
from cvxpar._run.steps import Step
from cvxpar._run.store import Store
from cvxpar._search.exact import lattice

BUMPY = cvxpar.nonconvex(range(-2, 3))


def skewed_lattice(seed):
    """Integer least squares in a basis that needs reducing, and its optimum by enumeration."""
    rng = np.random.default_rng(seed)
    B, b = np.eye(6) + 0.2 * rng.standard_normal((6, 6)), rng.uniform(-0.5, 0.5, 6)
    near = np.array(list(itertools.product(range(-2, 3), repeat=6)))
    mixing = np.triu(rng.integers(-3, 4, (6, 6)), 1) + np.eye(6)
    x = cp.Variable(6, integer=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(B @ mixing @ mixing.T @ x - b)))
    return problem, np.sum((near @ B.T - b) ** 2, axis=1).min()


def false_claims(monkeypatch):
    real = lattice.lll
    monkeypatch.setattr(lattice, "lll", lambda upper: real(upper) * np.r_[2, np.ones(5)])
    only_steps(monkeypatch, "enumeration")
    cases = [skewed_lattice(seed) for seed in range(10)]
    return sum(cvxpar.quantize(problem).lower_bound > best + 1e-6 for problem, best in cases)


@pytest.mark.slow
def test_a_basis_of_determinant_two_proves_nothing_false(monkeypatch):
    assert false_claims(monkeypatch) == 0


@pytest.mark.slow
def test_it_would_without_the_check(monkeypatch):
    monkeypatch.setattr(lattice, "is_unimodular", lambda matrix: True)
    assert false_claims(monkeypatch) > 0


@given(st.integers(0, 10**6), st.integers(1, 6), st.sampled_from([2, 1000]))
def test_unimodular_matrices_are_told_from_the_others(seed, size, spread):
    rng = np.random.default_rng(seed)
    lower, upper = (np.tril(rng.integers(-spread, spread, (size, size)), -1) for _ in range(2))
    matrix = rng.permutation((lower + np.eye(size)) @ (upper.T + np.eye(size)))
    assert is_unimodular(matrix)
    for factor in (0, 0.5, 2, -3):
        assert not is_unimodular(matrix * np.r_[factor, np.ones(size - 1)])
    small = rng.integers(-4, 5, (size, size))
    assert abs(_determinant(small)) == round(abs(np.linalg.det(small)))


def problem_for(table):
    (A, b), x = data(8, 5), cp.Variable(5)
    loss = cp.sum_squares(A @ x - b)
    if table == "SEGMENTS":
        return cvxpar.solve, cp.Problem(cp.Minimize(loss), [cvxpar.l0()(x) <= 2])
    call = cvxpar.quantize if table == "SEARCH" else cvxpar.solve
    return call, cp.Problem(cp.Minimize(loss + BUMPY(x)), [cp.sum(x) >= 1])


PLACES = [
    (levels, "SEARCH", "relaxation"),
    (segments, "SEGMENTS", "supports"),
    (nonconvex, "AUTOMATIC", "first polish"),
]


@pytest.mark.slow
@pytest.mark.parametrize("status", ["infeasible", "unbounded"])
@pytest.mark.parametrize(("module", "table", "after"), PLACES)
def test_a_heuristic_that_leaks_no_optimum_changes_nothing(
    monkeypatch, module, table, after, status
):
    def leak(state):
        raise NoOptimum(status)

    call, problem = problem_for(table)
    honest = call(problem)
    with_step(monkeypatch, module, table, Step("leak", leak), after)
    result = call(problem)
    assert (result.status, result.value) == (honest.status, honest.value)
    assert ("leak", f"failed: a subproblem is {status}") in [item[:2] for item in result.trace]


@pytest.mark.slow
@pytest.mark.parametrize("claim", [INFEASIBLE, UNBOUNDED])
@pytest.mark.parametrize(("module", "table", "after"), PLACES)
def test_the_judge_tests_even_a_claim_against_what_is_known(
    monkeypatch, module, table, after, claim
):
    call, problem = problem_for(table)
    with_step(monkeypatch, module, table, Step("lie", lambda s: s.store.prove(claim)), after)
    if claim is INFEASIBLE and table == "SEARCH":
        problem.variables()[0].value = np.ones(5)  # so that a feasible point is held by then
    result = call(problem)
    assert result.certificate.feasible and result.status not in ("infeasible", "unbounded")


def test_a_bound_must_respect_the_best_point_and_not_only_the_answer(monkeypatch):
    def lie(starts):
        worse = Point(np.full(5, 2.0))
        starts.store.prove(trusted(starts.run.model.objective(worse.v), "a bug"))
        starts.store.conclude(worse)

    with_step(monkeypatch, nonconvex, "AUTOMATIC", Step("lie", lie), "first polish")
    with pytest.warns(RuntimeWarning, match="a bug"):
        assert cvxpar.solve(problem_for("AUTOMATIC")[1]).status != "optimal"


@pytest.mark.parametrize(
    ("relation", "passed"),
    [
        (Relation.EQUIVALENT, {"point", "bound", "infeasible", "unbounded"}),
        (Relation.RELAXATION, {"bound", "infeasible"}),
        (Relation.RESTRICTION, {"point", "unbounded"}),
    ],
)
def test_the_relation_alone_decides_what_is_passed_up(relation, passed):
    x = cp.Variable(2)
    model = Reader(cp.Problem(cp.Minimize(cp.sum(x) + BUMPY(x)))).read()

    def parent_after(act):
        parent = Store(model, 1e-6)
        act(Store(model, 1e-6, parent=parent, derived=Derived(model, relation)))
        return parent

    seen = {
        parent_after(lambda s, c=claim: s.prove(c)).verdict for claim in (INFEASIBLE, UNBOUNDED)
    }
    if parent_after(lambda store: store.improve(np.ones(2))).value == 2:
        seen.add("point")
    if parent_after(lambda store: store.prove(trusted(-5, "a search"))).bound.value == -5:
        seen.add("bound")
    assert seen - {None} == passed


def test_the_open_type_of_a_bound_cannot_hold_a_number():
    with pytest.raises(TypeError):
        Bound(3.0, "a guess")
    assert Bound().value == -np.inf
