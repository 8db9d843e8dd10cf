"""The checker against changed and damaged proofs. It must never accept what is false."""

import ast
import copy
import itertools
import json
import math
import sys
from fractions import Fraction
from functools import cache
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from proof_cases import check, lone_check

import cvxpar
from cvxpar import verify

STORED = sorted(Path(__file__).parents[1].glob("data/proof_1/*.json"))


def test_it_imports_only_the_standard_library():
    nodes = list(ast.walk(ast.parse(Path(verify.__file__).read_text())))
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    assert {name.partition(".")[0] for name in names} <= sys.stdlib_module_names


NUMERIC = {
    "sum_squares": lambda a: a @ a,
    "huber": lambda a: a[0] ** 2 if abs(a[0]) < 0.7 else 1.4 * abs(a[0]) - 0.49,
    "norm": np.linalg.norm,
    "max": np.max,
    "log_sum_exp": lambda a: np.log(np.exp(a).sum()),
    "logistic": lambda a: np.log1p(np.exp(a[0])),
    "exp": lambda a: np.exp(a[0]),
    "log": lambda a: np.log(a[0]),
    "entr": lambda a: -a[0] * np.log(a[0]),
    "abs": lambda a: abs(a[0]),
    "pos": lambda a: max(a[0], 0),
}


@pytest.mark.parametrize("name", [*NUMERIC, -1.5, 0.3, 1.5, 3])
def test_each_function_has_its_value_and_lies_above_its_lines(name):
    rng = np.random.default_rng(0)
    numeric = NUMERIC.get(name, lambda a: a[0] ** name)
    function = verify.FUNCTIONS[name if name in NUMERIC else "power"](
        {"group": 3, "threshold": 0.7, "p": name}
    )
    size, lines = 3 if function.takes_many else 1, 0
    for _ in range(25):
        weight = Fraction(rng.choice([0, 0.3, 2]) * (-1 if function.is_concave else 1))
        try:
            w, intercept = function.below(
                weight, list(map(Fraction, rng.normal(0, 2, size))), lambda _: verify.EVERYTHING
            )
        except verify.Refusal:
            continue
        lines += 1
        for a in rng.lognormal(0, 1, (8, size)) * (
            1 if function.is_nonneg else rng.choice([-1, 1], (8, size))
        ):
            exact = list(map(Fraction, a))
            low, high = (function.value(exact, side) for side in (verify.DOWN, verify.UP))
            assert low <= high and float(low) == pytest.approx(numeric(a), rel=1e-12)
            assert max(weight * low, weight * high) >= verify.inner(w, exact) + intercept
    assert lines > 10


@given(st.fractions(Fraction(1, 1000), 50))
@settings(max_examples=30)
def test_roots_logarithms_and_exponentials_are_rounded_outwards(x):
    down, up = verify.DOWN, verify.UP
    assert verify.sqrt(x, down) ** 2 <= x <= verify.sqrt(x, up) ** 2
    series = sum(x**k / math.factorial(k) for k in range(260))  # short of exp(x) by under 1e-70
    assert verify.exp(x, down) <= series <= verify.exp(x, up)
    assert verify.log(series, down) <= x <= verify.log(series, up)
    assert verify.rounded(-x, down) <= -x <= verify.rounded(-x, up)


def test_an_indefinite_matrix_gets_no_bound_whatever_its_hints(tmp_path):
    proof = json.loads(next(path for path in STORED if path.stem == "functions").read_text())
    form = next(term for term in proof["problem"]["terms"] if term["function"] == "quad_form")
    form["matrix"]["matrices"]["a"]["rows"][0][0] *= -1
    proof["claim"] |= {"optimal": False, "value": None, "violation": None, "lower_bound": -1e9}
    (tmp_path / "proof.json").write_text(json.dumps(proof))
    assert "not proved semidefinite" in check(tmp_path / "proof.json")[1]


@cache
def small_proof(kind, folder):
    """Return a proof about three entries on four levels, under an inequality and a count."""
    rng = np.random.default_rng(3)
    x = cp.Variable(3, name="x")
    r = rng.integers(-8, 9, (4, 3)) / 4 @ x - rng.integers(-8, 9, 4) / 4
    loss = cp.sum_squares(r) if kind == "squares" else cp.norm1(r) + cp.max(r)
    rules = [cp.sum(x) >= (4.5 if kind == "infeasible" else 0.5), cvxpar.l0()(x) <= 2]
    problem = cp.Problem(cp.Minimize(loss + cvxpar.quasiconvex([-1, 0, 1, 2])(x) / 4), rules)
    cvxpar.quantize(problem)
    cvxpar.certify(problem, discrete=True, proof=folder / "whole.json")
    return json.loads((folder / "whole.json").read_text())


def places(item, keys=()):
    """Yield the path to everything in a JSON value."""
    yield keys
    if isinstance(item, dict | list):
        for key in item if isinstance(item, dict) else range(len(item)):
            yield from places(item[key], (*keys, key))


def parent_of(proof, keys):
    for key in keys[:-1]:
        proof = proof[key]
    return proof


def change(proof, part, rng):
    """Change one number, flag or relation of a part, or drop, copy or move an item of the tree."""
    tree = proof["witness"]
    if part == "tree":
        item = tree[rng.integers(len(tree))]
        start = rng.integers(len(tree))
        tree[start : start + rng.integers(1, 4)] = [copy.deepcopy(item)] * rng.integers(1, 3)
        return
    flips = {"<=": "==", "==": ">=", ">=": "<=", "minimize": "maximize", "max": "sum_squares"}
    found = [keys for keys in places(proof[part], (part,)) if "tolerances" not in keys]
    for keys in rng.permutation(np.array(found, dtype=object)):
        parent = parent_of(proof, keys)
        old = parent[keys[-1]]
        if type(old) is bool or (type(old) is str and old in flips):
            parent[keys[-1]] = flips.get(old, not old)
        elif type(old) is float:
            parent[keys[-1]] = float(rng.choice([0, -old, old + 1, old - 1, old / 2, old + 1e-3]))
        else:
            continue
        return


def evaluated(problem, x):
    """Return the objective and the largest violation at x, by a reading of the file of its own."""
    values = {"x": list(map(Fraction, x))}

    def rows(affine):
        result = list(map(Fraction, affine["offset"]))
        for name, matrix in affine["matrices"].items():
            dense = [
                (i, j, c) for i, row in enumerate(matrix.get("rows", ())) for j, c in enumerate(row)
            ]
            for i, j, c in dense + matrix.get("entries", []):
                result[i] += Fraction(c) * values[name][j]
        return result

    def par(table, a):
        holding = [
            row
            for row in table["rows"]
            if (row[0] is None or row[0] <= a) and (row[1] is None or a <= row[1])
        ]
        is_allowed = holding and a in table.get("levels", [a])
        return min(Fraction(s) * a + Fraction(c) for _, _, s, c in holding) if is_allowed else None

    for term in problem["terms"]:
        a = rows(term["argument"])
        if term["function"] == "par":
            own = [par(problem["tables"][k], each) for k, each in zip(term["tables"], a)]
        else:
            own = {
                "abs": list(map(abs, a)),
                "max": [max(a)],
                "sum_squares": [sum(t * t for t in a)],
            }[term["function"]]
        if None in own:
            return None, math.inf
        values[term["name"]] = own
    misses = [
        abs(g) if c["relation"] == "==" else g
        for c in problem["constraints"]
        for g in rows(c["left"])
    ]
    return rows(problem["objective"])[0], max(0, *misses)


def feasible_values(problem):
    """Enumerate. The first PAR restricts each entry to its levels, whatever has been changed."""
    term = next(term for term in problem["terms"] if term["function"] == "par")
    levels = problem["tables"][term["tables"][0]]["levels"]
    scales = [Fraction(c) for _, _, c in term["argument"]["matrices"]["x"]["entries"]]
    choices = [
        [(Fraction(q) - Fraction(b)) / (c or 1) for q in levels]
        for c, b in zip(scales, term["argument"]["offset"])
    ]
    points = (evaluated(problem, x) for x in itertools.product(*choices))
    return [value for value, miss in points if not miss]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["squares", "kinks", "infeasible"])
@given(
    st.integers(0, 2**32),
    st.lists(
        st.sampled_from(["problem", "problem", "point", "witness", "tree", "claim"]),
        min_size=1,
        max_size=3,
    ),
    st.booleans(),
)
@settings(max_examples=250)
def test_no_changed_proof_is_accepted_with_a_false_claim(
    tmp_path_factory, kind, seed, parts, is_bound_alone
):
    folder = tmp_path_factory.getbasetemp()
    proof = copy.deepcopy(small_proof(kind, folder))
    claim = proof["claim"]
    if is_bound_alone:  # or nearly every change would show in the value
        claim |= {"optimal": False, "value": None, "violation": None}
    for part in parts:
        change(proof, part, np.random.default_rng([seed, len(part)]))
    (folder / "changed.json").write_text(json.dumps(proof))
    if check(folder / "changed.json")[0]:
        return
    sign = 1 if proof["problem"]["sense"] == "minimize" else -1
    least = min((sign * value for value in feasible_values(proof["problem"])), default=math.inf)
    assert not claim["infeasible"] or least == math.inf
    assert claim["lower_bound"] is None or sign * claim["lower_bound"] <= least
    if claim["value"] is not None and claim["violation"] == 0:
        assert evaluated(proof["problem"], proof["point"]["x"]) == (
            pytest.approx(claim["value"]),
            0,
        )
    assert not claim["optimal"] or sign * claim["value"] <= least + 2e-6 * abs(claim["value"])


@pytest.mark.parametrize("kind", ["squares", "kinks", "infeasible"])
def test_every_case_of_a_tree_is_needed(tmp_path_factory, kind):
    folder = tmp_path_factory.getbasetemp()
    proof = small_proof(kind, folder)
    tree = proof["witness"]
    assert len(tree) > 4
    for short in (tree[:-1], tree[1:], [*tree, tree[-1]], [], tree[-1:]):
        (folder / "changed.json").write_text(json.dumps(proof | {"witness": short}))
        assert check(folder / "changed.json")[0] == 1


JUNK = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text(max_size=4)
    | st.sampled_from(["1/0", "x", 10**12]),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=4,
)


@pytest.mark.slow
@given(
    st.sampled_from(STORED),
    st.integers(0, 2**32),
    JUNK,
    st.sampled_from(["value", "key", "cut", "byte"]),
)
@settings(max_examples=400)
def test_a_damaged_file_gets_a_verdict_and_no_traceback(
    tmp_path_factory, stored, seed, junk, damage
):
    rng = np.random.default_rng(seed)
    text = bytearray(stored.read_bytes())
    proof = json.loads(text)
    every = list(places(proof))[1:]
    keys = every[rng.integers(len(every))]
    if damage == "value":
        parent_of(proof, keys)[keys[-1]] = junk
    elif damage == "key":
        del parent_of(proof, keys)[keys[-1]]
    text[rng.integers(len(text) - 2) : None if damage == "cut" else 0] = (
        b"" if damage == "cut" else [rng.integers(256)]
    )
    path = tmp_path_factory.getbasetemp() / "damaged.json"
    path.write_bytes(text if damage in ("cut", "byte") else json.dumps(proof).encode())
    status, printed = check(path, "--show")
    assert ("Not proved: " if status else "Proved, in exact") in printed
    assert status == 1 or damage != "cut"


def absurd(**changes):
    proof = json.loads(next(path for path in STORED if path.stem == "infeasible").read_text())
    return json.dumps(proof | {"problem": proof["problem"] | changes})


def tower(height):
    """Return a proof whose terms square one another."""
    proof = json.loads(next(path for path in STORED if path.stem == "jump").read_text())
    names = ["c", *(f"t{k}" for k in range(height))]
    for inner, name in itertools.pairwise(names):
        argument = {"matrices": {inner: {"rows": [[1]]}}, "offset": [2]}
        proof["problem"]["terms"].append(
            {"name": name, "function": "sum_squares", "group": 1, "argument": argument}
        )
    return json.dumps(proof)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("[" * 200_000, "nested too deeply"),
        ('{"format": ' + "9" * 100_000 + "}", "not a double"),
        ('{"format": 1, "format": 1}', "same key twice"),
        ('{"format": 2}', "only format 1"),
        ("", "cannot be read"),
        (absurd(variables=[{"name": "x", "size": 10**15, "integer": []}]), "out of range"),
        (absurd(objective={"matrices": {}, "offset": ["1/" + "7" * 100_000]}), "too many digits"),
        (absurd(objective={"matrices": {}, "offset": [math.nan]}), "NaN"),
        (absurd(objective={"matrices": {}, "offset": ["__import__('os')"]}), "neither a double"),
        (tower(200), "too long"),
    ],
    ids=lambda each: each[:20],
)
def test_an_absurd_file_is_refused_with_its_reason(tmp_path, text, reason):
    (tmp_path / "absurd.json").write_text(text)
    run = lone_check(tmp_path / "absurd.json")
    assert run.returncode == 1 and reason in run.stdout and not run.stderr
