"""A few hundred draws of the differential test. `python tests/differential.py N` runs more."""

from dataclasses import replace

import differential
import numpy as np
import pytest
from mixed_cases import MixedCase, compare_mixed

import cvxpar

BATCH = 30


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 150, BATCH))
def test_no_false_claim_and_no_crash(first):
    events = [event for seed in range(first, first + BATCH) for event in differential.check(seed)]
    assert [detail for kind, detail in events if kind in differential.FAULTS] == []
    assert sum(kind == "unproved" for kind, _ in events) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 60, 10))
def test_jumps_gaps_and_counts_agree_with_enumeration(first):
    events = [e for seed in range(first, first + 10) for e in differential.check(seed, "segments")]
    assert [detail for _, detail in events if detail] == []


@pytest.mark.slow
@pytest.mark.parametrize("seed", [438, 753, 1086, 1733, 1988, 2808])
def test_draws_with_derived_limits_no_choice_left_or_neighbouring_knots(seed):
    kinds = {kind for kind, _ in differential.check(seed, "segments")}
    assert kinds - {"segments: excused at a jump"} == {"segments: optimal"}


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 40, 10))
def test_pars_pushed_up_composed_tabulated_or_scaled_agree_with_enumeration(first):
    events = [
        e for seed in range(first, first + 10) for e in differential.check(seed, "placements")
    ]
    assert [detail for kind, detail in events if detail and kind != "unproved"] == []


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 60, 10))
def test_mixed_features_draw_no_false_claim_and_no_crash(first):
    events = [e for seed in range(first, first + 10) for e in differential.check(seed, "mixed")]
    assert [detail for kind, detail in events if kind in differential.FAULTS] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [2374, 6783, 8178], ids=["exact layer", "violation without a multiplier", "presolve"]
)
def test_mixed_draws_whose_optimum_is_hard_to_prove(seed):
    kinds = {kind for kind, _ in differential.check(seed, "mixed")}
    assert "mixed: optimal" in kinds and not kinds & {*differential.FAULTS, "missed"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed",
    [7119, 8250, 9162, 4402, 9699, 20185],
    ids=[
        "abs gate",
        "norm gate",
        "on segments",
        "through a helper",
        "either-or slack at the centre",
        "a shut gate beside an equality",
    ],
)
def test_mixed_draws_whose_gates_must_be_exactly_shut(seed):
    events = differential.check(seed, "mixed")
    assert [detail for kind, detail in events if kind in differential.FAULTS] == []


@pytest.mark.slow
@pytest.mark.parametrize("seed", [5720, 6345])
def test_mixed_draws_whose_scaled_argument_ends_on_a_wall(seed):
    events = differential.check(seed, "mixed")
    assert [detail for kind, detail in events if kind in differential.FAULTS] == []


def test_a_search_with_no_entry_left_to_move():
    assert [kind for kind, _ in differential.check(657)] == ["quantize: optimal"]


@pytest.mark.parametrize(
    "lie",
    [
        lambda c: replace(c, lower_bound=c.value + 1e-4 * abs(c.value)),
        lambda c: replace(c, optimal=c.feasible),
        lambda c: replace(c, value=1.001 * c.value),
    ],
)
def test_it_notices_a_lie(monkeypatch, lie):
    honest = cvxpar.certify
    monkeypatch.setattr(cvxpar, "certify", lambda problem: lie(honest(problem)))
    kinds = (kind for seed in range(10) for kind, _ in differential.check(seed))
    assert "false claim" in kinds


def raise_the_bound(case, result):
    certificate = replace(result.certificate, lower_bound=result.value + case.sign * 0.01)
    return replace(result, certificate=certificate)


def leak_through_the_gates(case, result):
    """Shut every gate and leave the entries, which keeps the value since the gates are free."""
    (on,) = (variable for variable in case.problem.variables() if variable.name() == "on")
    on.value = np.zeros(on.size)
    return result


@pytest.mark.slow
@pytest.mark.parametrize(
    "lie",
    [
        raise_the_bound,
        leak_through_the_gates,
        lambda case, result: replace(result, status="infeasible"),
    ],
)
def test_the_mixed_judge_notices_a_lie(monkeypatch, lie):
    case = MixedCase(32)
    honest = case.run
    assert "false claim" not in dict(compare_mixed(case, np.random.default_rng(0)))
    monkeypatch.setattr(case, "run", lambda: lie(case, honest()))
    assert "false claim" in dict(compare_mixed(case, np.random.default_rng(0)))


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 48, 12))
def test_a_lone_checker_accepts_the_proofs(first):
    events = [e for seed in range(first, first + 12) for e in differential.check(seed, "proofs")]
    assert [detail for _, detail in events if detail] == []
