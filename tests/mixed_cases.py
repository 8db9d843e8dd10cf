"""Small random problems that combine gates, bad scaling, zero weights, jumps and odd variables.

`MixedCase(seed).problem` is the problem of one seed, and `MixedCase(seed).run()` solves it as the
test does. A claim is false only if a point that is priced in NumPy refutes it.
"""

import math
import sys
from contextlib import contextmanager

import cvxpy as cp
import numpy as np
import pytest
from mixed_fits import ComplexFit, MatrixFit, VectorFit
from mixed_oracle import candidates
from mixed_pars import Entrywise, General, Term
from mixed_rows import EitherOr, Gates, Lots, Switched, WideRow
from segment_cases import ALLOWANCE, INF

import cvxpar

TOL = 1e-6
SECONDS = 5
MOST_CHOICES = 36
FEATURES = {Gates: 0.27, EitherOr: 0.1, Lots: 0.1, WideRow: 0.1, Entrywise: 0.23, General: 0.2}


class MixedCase:
    def __init__(self, seed):
        rng = np.random.default_rng([seed, 15])
        self.has_scip = rng.random() < 2 / 3
        self.sign = rng.choice([1, -1], p=[0.7, 0.3])
        kind = rng.choice([VectorFit, ComplexFit, MatrixFit], p=[0.66, 0.14, 0.2])
        odds = [0.45, 0.12, 0.28, 0.15] if self.has_scip else [0.3, 0.08, 0.4, 0.22]
        self.fit = kind(rng, str(rng.choice(["squares", "norm", "absolute", "linear"], p=odds)))
        is_linear = self.fit.loss in ("absolute", "linear")
        odds = [0.4, 0.35, 0.25] if self.has_scip or is_linear else [0.25, 0.7, 0.05]
        self.call = str(rng.choice(["solve", "quantize", "global"], p=odds))
        is_layer = kind is MatrixFit and rng.random() < 0.5
        self.features = self._layer(rng) if is_layer else self._features(rng)
        if self.call == "quantize" and all(isinstance(f, WideRow) for f in self.features):
            self.call = "solve"

        cost = sum((feature.cost for feature in self.features), self.fit.cost)
        objective = cp.Minimize(cost) if self.sign == 1 else cp.Maximize(-cost)
        rules = [rule for part in [self.fit, *self.features] for rule in part.constraints]
        self.problem = cp.Problem(objective, rules)

    def __str__(self):
        sense = "Minimize" if self.sign == 1 else "Maximize"
        call = f"{self.call}{'' if self.has_scip else ' without SCIP'}, {sense}"
        return "; ".join(map(str, [call, self.fit, *self.features]))

    def _layer(self, rng):
        """Put two levels on every entry and nothing else, so that columns are searched at once."""
        self.call = "quantize"
        if rng.random() < 0.5:
            self.fit.add_linear_term(0.4 * rng.standard_normal(self.fit.size))
        return [Entrywise(rng, self.fit, self.call, is_layer=True)]

    def _features(self, rng):
        count = rng.choice([1, 2, 3], p=[0.15, 0.55, 0.3])
        while True:
            kinds = rng.choice(list(FEATURES), count, replace=False, p=list(FEATURES.values()))
            features = [kind(rng, self.fit, self.call) for kind in kinds]
            if math.prod(len(feature.choices) for feature in features) <= MOST_CHOICES:
                return features

    @contextmanager
    def solvers(self):
        """Hide SCIP if the draw says so. `patch.dict` would also unload what is imported inside."""
        with pytest.MonkeyPatch.context() as patch:
            if not self.has_scip:
                patch.setitem(sys.modules, "pyscipopt", None)
            yield

    def run(self, **options):
        call = cvxpar.quantize if self.call == "quantize" else cvxpar.solve
        method = "global" if self.call == "global" else "auto"
        with self.solvers():
            return call(self.problem, method, **{"time_limit": SECONDS} | options)

    def certify(self):
        with self.solvers():
            return cvxpar.certify(self.problem)

    def price(self, tol=TOL, allowance=0.0):
        """Return the cost of the variables' values, which is infinite if they are not feasible."""
        x = self.fit.read()
        prices = [feature.price(x, tol, allowance) for feature in self.features]
        return float(self.fit.loss_at(x) + self.fit.rules.price(x, tol) + sum(prices))

    def broken(self):
        """Name the parts of the model that forbid the variables' values."""
        x = self.fit.read()
        names = [type(f).__name__ for f in self.features if f.price(x, TOL, 0.0) == INF]
        return names if self.fit.rules.price(x, TOL) < INF else [*names, "the bounds"]

    def best_known(self):
        """Return the cost of the oracle's best feasible point, and leave the variables at it."""
        for x, choice in candidates(self.fit, self.features):
            self.fit.write(x)
            for variable, value in choice.values:
                variable.value = value
            if (cost := self.price(tol=1e-8, allowance=1e-9)) < INF:
                return cost
        return INF

    def spoil(self, rng):
        """Flip a switch, or move an entry, preferably off 0. Return what was done."""
        switches = [feature.on for feature in self.features if isinstance(feature, Switched)]
        if switches and rng.random() < 0.3:
            on = switches[rng.integers(len(switches))]
            index = rng.integers(on.size)
            on.value = np.abs(np.round(on.value) - np.eye(on.size)[index])
            return f"switch {index} flipped"
        x = self.fit.read()
        zeros = np.flatnonzero(np.abs(x) < 1e-9)
        index = rng.choice(zeros if zeros.size and rng.random() < 0.7 else len(x))
        move = rng.choice([1, 1, -1]) * 10 ** rng.uniform(-4, 0.5)
        self.fit.write(x + move * self.fit.eye[index])
        return f"entry {index} moved by {move:.2g}"

    def is_relaxed_by_certify(self):
        """Say whether `certify` allows points off the levels that this draw's call does not."""
        terms = [f.is_quantized for f in self.features if isinstance(f, Term)]
        switches = [f.kind.startswith("levels") for f in self.features if isinstance(f, Switched)]
        return any(terms + switches)


def compare_mixed(case, rng):
    """Yield (kind, detail) for what happened, and for each fault."""
    best = case.best_known()
    for variable in case.problem.variables():
        variable.value = None  # or the solve would start from the oracle's answer
    try:
        result = case.run()
    except ImportError as error:
        if case.has_scip or "global" not in str(error):
            raise
        yield "mixed: refused without SCIP", ""
        return
    yield f"mixed: {result.status}", ""

    is_excused = "jump" in result.message
    if is_excused:
        yield "mixed: excused at a jump", ""
    is_feasible = result.certificate.feasible
    cost = case.price(allowance=ALLOWANCE * is_excused) if is_feasible else INF
    summary = f"{result!r} ({result.message}); the oracle has {case.sign * best}"
    faults = list(_refutations(case, result.certificate, best))
    if result.status == "unbounded" or (result.status == "infeasible" and best < INF):
        faults.append(result.status)
    if is_feasible and not _agree(case, result.value, cost):
        faults.append(_recount(case, result.value, cost))
    if faults:
        yield "false claim", f"{'; '.join(faults)}: {summary}"
    elif _exceeds(cost, best):
        yield "missed", summary
    elif _exceeds(best, cost):
        yield "better than the oracle", summary
    elif "time_limit" in result.message:
        yield "out of time", summary
    elif result.status not in ("optimal", "infeasible"):
        yield "unproved", summary

    if cost < INF:
        yield from _compare_certificate(case, best, "the answer", must_be_feasible=True)
        yield from _compare_certificate(case, best, case.spoil(rng))


def _compare_certificate(case, best, point, must_be_feasible=False):
    certificate = case.certify()
    yield "points certified", ""
    faults = list(_refutations(case, certificate, best))
    # A certificate has no message to excuse it, so either side of a jump will do.
    costs = [case.price(allowance=allowance) for allowance in (0.0, ALLOWANCE)]
    is_priced = min(costs) < INF or not case.is_relaxed_by_certify()
    is_recounted = any(_agree(case, certificate.value, cost) for cost in costs)
    if certificate.feasible and is_priced and not is_recounted:
        faults.append(_recount(case, certificate.value, costs[0]))
    if not certificate.feasible and (must_be_feasible or case.price(tol=1e-13) < INF):
        faults.append("not feasible, but it is")
    if faults:
        yield "false claim", f"certify, {point}: {'; '.join(faults)}"


def _refutations(case, certificate, best):
    if _exceeds(case.sign * certificate.lower_bound, best):
        bound = f"{certificate.lower_bound} ({certificate.bound_source})"
        yield f"the bound {bound} cuts off {case.sign * best}"
    if certificate.optimal and _exceeds(case.sign * certificate.value - case.fit.noise(), best):
        yield f"optimal at {certificate.value}, but {case.sign * best} is feasible"


def _recount(case, claimed, cost):
    """Describe a value that fails the recount, and whether a hair at a jump or wall explains it."""
    is_close = _agree(case, claimed, case.price(allowance=ALLOWANCE))
    reason = " by a hair at a jump, gap or wall" if is_close else ""
    if cost == INF:
        return f"feasible, but it breaks {' and '.join(case.broken())}{reason}"
    return f"the value {claimed} is really {case.sign * cost}{reason}"


def _agree(case, claimed, cost):
    return abs(case.sign * claimed - cost) <= TOL * (1 + abs(cost)) + case.fit.noise() < INF


def _exceeds(value, other):
    return value > other + 1e-5 * (1 + abs(other))
