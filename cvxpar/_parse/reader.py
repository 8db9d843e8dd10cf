"""Reading a user's `cp.Problem` into a `Model`."""

import contextlib
import operator
from functools import cached_property
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import dense, flatten
from cvxpar._core.base.precision import EPS
from cvxpar._core.function.atom import ParAtom
from cvxpar._core.model.blocks import Cone
from cvxpar._core.model.compositions import Composition
from cvxpar._core.model.losses import Shifted
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Evaluation
from cvxpar._core.symbolic.evaluate import Evaluator, variable_atoms
from cvxpar._core.symbolic.tree import Node
from cvxpar._parse import data_checks
from cvxpar._parse.agreement import agrees_somewhere
from cvxpar._parse.compositions import has_wall, is_composed
from cvxpar._parse.constraints import read_constraints, read_domains, row_sign
from cvxpar._parse.data_checks import NotDCPError
from cvxpar._parse.kept import linearizer_for
from cvxpar._parse.learned import check_roles
from cvxpar._parse.linearize import Linearizer
from cvxpar._parse.names import brief, constraint_name
from cvxpar._parse.objective import read_objective
from cvxpar._parse.rewriting import Rewriting
from cvxpar._parse.semidefinite import Repair, allowance, quadratic_forms, repair_of, repaired
from cvxpar._parse.smooth_builder import SmoothBuilder
from cvxpar._parse.stand_ins import StandIns
from cvxpar._parse.states import states_for
from cvxpar._parse.tables import is_curved
from cvxpar._parse.terms import argument_slack, joined_terms
from cvxpar._parse.trees import TreeReader

# For each problem that has been compared with its model: whether it must be read literally.
_LITERAL: WeakKeyDictionary[cp.Problem, bool] = WeakKeyDictionary()


class Reader:
    """A Reader reads one problem, as often as its Parameters change, and never alters it.

    If it `keeps_sparse`, long running sums get variables and matrices of mostly zeros are made
    sparse. A problem that `is_discrete` is to be restricted to its levels. One that the
    caller `may_search` can have its functions of a PAR's finite set read as tables.
    """

    def __init__(
        self,
        problem: cp.Problem,
        keeps_sparse: bool = False,
        is_discrete: bool = False,
        may_search: bool = False,
    ) -> None:
        if not isinstance(problem, cp.Problem):
            raise TypeError(
                f"problem must be a cvxpy.Problem, not {type(problem).__name__}; "
                "write cp.Problem(cp.Minimize(...))."
            )
        if not any(variable.size for variable in problem.variables()):
            raise ValueError("problem has no variables; give the PAR a cp.Variable.")
        self.problem = problem
        self.names = {variable.id: variable.name() for variable in problem.variables()}
        self.sign = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        self._keeps_sparse = keeps_sparse
        self._is_discrete = is_discrete
        self.is_row: list[bool] = []  # of each constraint in the last reading
        self.repairs: list[Repair] = []
        atoms = self._set_up(Rewriting(problem, is_discrete, prefers_tables=False))
        pars = [atom for atom in atoms if isinstance(atom, ParAtom)]
        has_finite_set = may_search and any(atom.par._pieces.is_finite_set for atom in pars)
        self._prefers_tables = (is_discrete or has_finite_set) and any(map(is_curved, atoms))
        self._has_composed_wall = any(is_composed(atom) and has_wall(atom) for atom in pars)

    def _set_up(self, rewriting: Rewriting) -> list[cp.Expression]:
        """Lay out the variables, with those that the reader adds. Return the atoms to be read."""
        self.rewriting = rewriting
        self.stand_ins = StandIns(rewriting)
        sides = [side for constraint in self.stand_ins.constraints for side in constraint.args]
        atoms = list(variable_atoms([self.stand_ins.objective, *sides]))
        is_convex = not self._is_discrete and self._is_convex(atoms)
        states = states_for(atoms, is_convex) if self._keeps_sparse else None
        added = [*rewriting.variables, *self.stand_ins.variables]
        is_rewritten = added or rewriting.has_changed
        affine = linearizer_for(self.problem, added if is_rewritten else None, states, is_convex)
        self.trees = TreeReader(affine)
        self.layout = affine.layout
        self.states = affine.states
        self.own_variables = [*added, *(each.variable for each in self.states)]
        self._builder = SmoothBuilder(self.layout.size)
        self._forms = quadratic_forms(atoms)
        self._objective = self.stand_ins.objective
        self._constraints = self.stand_ins.constraints
        return [*atoms, *(atom for atom, _ in self.stand_ins.pairs.values())]

    def _is_convex(self, atoms: list[cp.Expression]) -> bool:
        pars = (atom for atom in atoms if isinstance(atom, ParAtom))
        is_continuous = not (self.stand_ins.pairs or self.problem.is_mixed_integer())
        return is_continuous and all(atom.par.is_convex for atom in pars)

    def read(self) -> Model:
        """Read the problem into a model, with the current values of its Parameters.

        It is rewritten if it must be, or if a search or the recount would gain by that.
        """
        data_checks.check_parameters(self.problem)
        if not (self.rewriting.has_changed or self._prefers_tables or self._has_composed_wall):
            with contextlib.suppress(NotDCPError):
                return self._read_checked()
        rewriting = Rewriting(self.problem, self._is_discrete, self._prefers_tables)
        rewriting.rewrite()
        if rewriting.has_changed or self.rewriting.has_changed:
            self._set_up(rewriting)
        return self._read_checked()

    def _read_checked(self) -> Model:
        """Read the problem as it is set up.

        The first time, the model must match the expressions at a trial point. If it does not, the
        problem is read literally: no loss is recognised, and every atom that is not linear goes to
        CVXPY untouched.
        """
        self.trees.affine.begin()
        repairs = (repair_of(form, self.trees.affine) for form in self._forms)
        self.repairs = list(filter(None, repairs))
        self._objective = repaired(self.stand_ins.objective, self.repairs)
        self._constraints = [repaired(each, self.repairs) for each in self.stand_ins.constraints]
        if self.problem in _LITERAL:
            return self._read(_LITERAL[self.problem])
        for literal in (False, True):
            model = self._read(literal)
            if agrees_somewhere(model, self.evaluate, self.with_states):
                _LITERAL[self.problem] = literal
                return model
        raise ValueError(
            "cvxpar cannot reproduce the values of this problem's expressions; an atom in it may "
            "be declared affine or constant wrongly."
        )

    def _read(self, literal: bool) -> Model:
        affine = self.trees.affine
        if affine.literal != literal:
            affine = Linearizer(
                self.layout, literal, self.states if affine.keeps_sparse else None, affine.is_convex
            )
        problem = self.problem
        trees = TreeReader(affine)
        trees.implied += [state.constraint for state in self.states]
        with np.errstate(invalid="ignore", over="ignore"):  # infinite data is reported
            loss, symbolic = read_objective(self._objective, self.sign, trees, self._builder)
            data_checks.check_objective(loss, symbolic, trees.terms)
            rows, cones, self.is_row = read_constraints(problem, self._constraints, trees)
            ties = self.stand_ins.ties(trees)
        lower, upper, integer = self.layout.attributes()
        domain = read_domains(trees, lower, upper)
        self.trees = trees
        terms = joined_terms(trees.terms, {tie.term for tie in ties})
        # Such a problem is read once, and each subexpression's map can be as large as the whole.
        if not problem.parameters():
            affine.forget()
        learned = tuple(trees.learned.values())
        check_roles(learned, self.layout.size)
        structure = (symbolic, cones, domain, ties, learned, self._compositions(cones))
        model = Model(loss, terms, rows, lower, upper, integer, *structure)
        if _shifts_free_entries(model):
            affine.may_shift = False
            return self._read(literal)
        return model

    def _compositions(self, cones: tuple[Cone, ...]) -> tuple[Composition, ...]:
        composed = self.rewriting.compositions
        end = len(self._constraints) - sum(self.is_row[: len(self._constraints)])
        found = []
        for (atom, variable, _, sign), cone in zip(composed, cones[end - len(composed) : end]):
            node = cone.children[0]
            assert isinstance(node, Node)
            entries = self.layout.maps[variable.id].index[:, 0]
            found.append(Composition(entries, node, sign, atom.par._pieces))
        return tuple(found)

    @property
    def has_turned_pars(self) -> bool:
        """Say whether the last reading negated a PAR, or gave its argument a variable."""
        return self.trees.has_negated or bool(self.rewriting.compositions)

    def values(self, v: Array) -> dict[int, Array]:
        """Return the value of each of the user's variables at v, by its id."""
        values = self.layout.values(v)
        for variable in self.own_variables:
            del values[variable.id]
        return values

    @cached_property
    def plain_variables(self) -> tuple[tuple[str, tuple[int, ...], int], ...]:
        """Return the name, shape and first entry of each variable that v holds entry by entry."""
        maps = ((x, self.layout.maps[x.id]) for x in self.problem.variables() if x.size)
        return tuple(
            (self.names[x.id], x.shape, int(own.index[0, 0]))
            for x, own in maps
            if x.is_real() and own.index[-1, 0] - own.index[0, 0] == x.size - 1
        )

    @property
    def constraints(self) -> list[cp.Constraint]:
        """Return those of the last reading: the problem's own, then the ones that it added."""
        return [*self._constraints, *self.trees.implied]

    def constraint_names(self) -> list[str]:
        """Return the name by which the user knows each of the `constraints`."""
        own = map(constraint_name, range(len(self.problem.constraints)))
        composed = (f"argument of {each.atom.par!r}" for each in self.rewriting.compositions)
        implied = (f"implied constraint on {brief(each.args[0])}" for each in self.trees.implied)
        return [*own, *composed, *implied]

    def completed(self, model: Model, v: Array) -> Array:
        """Return v with the entries that the reader has added set to what they stand for."""
        v = np.where(np.isfinite(v), v, model.centre)
        for each in model.compositions:
            v[each.entries] = each.exact(v)
        return self.with_states(model.completed(v))

    def with_states(self, v: Array) -> Array:
        """Return v with each state at the value of the user's own running sum."""
        if not self.states:
            return v
        v = v.copy()
        value = Evaluator(self.layout.values(v))
        for state in self.states:
            total = state.atoms[0]
            v[self.layout.mask([state.variable])] = flatten(value(total), total.shape)
        return v

    def evaluate(self, v: Array) -> Evaluation:
        """Evaluate the user's own expressions at v, in the order of the last model read.

        Their quadratic forms have the `repairs`, as the model's have.
        """
        return self._evaluate(v, self._objective, self._constraints)

    def evaluate_unrepaired(self, v: Array) -> Evaluation:
        return self._evaluate(v, self.stand_ins.objective, self.stand_ins.constraints)

    @property
    def has_repaired_constraints(self) -> bool:
        return any(map(operator.is_not, self._constraints, self.stand_ins.constraints))

    def repair_allowance(self, model: Model) -> float:
        """Return the most by which the `repairs` can have raised the optimum."""
        if self.has_repaired_constraints:
            return np.inf
        return allowance(self.repairs, self._objective, self.trees.affine, model)

    def _evaluate(
        self, v: Array, objective: cp.Expression, constraints: list[cp.Constraint]
    ) -> Evaluation:
        values = self.layout.values(v)
        discontinuous = self.trees.discontinuous
        slack = {atom: argument_slack(argument, v) for atom, argument in discontinuous.items()}
        for atom, term in self.trees.learned.items():
            if term.par._pieces.is_discontinuous:
                slack[atom] = 4 * EPS * term.at(v).size_at(v)
        value = Evaluator(values, slack, self.rewriting.own_values(Evaluator(values)))
        values |= {x.id: value(atom) for atom, x in self.stand_ins.pairs.values()}
        rows = [np.zeros(0)]
        cones = []
        for constraint, is_row in zip((*constraints, *self.trees.implied), self.is_row):
            if is_row:
                expr = constraint.expr
                rows.append(row_sign(constraint) * flatten(value(expr), expr.shape))
            else:
                cones.append([value(arg) for arg in constraint.args])
        cost = self.sign * np.real(dense(value(objective))).item()
        joined = np.concatenate(rows)
        joined = np.where(np.isinf(joined), np.sign(joined), joined)
        return Evaluation(cost if cost > -np.inf else np.inf, joined, cones)


def _shifts_free_entries(model: Model) -> bool:
    smooth = model.smooth
    if not any(isinstance(loss, Shifted) for loss in smooth.rows):
        return False
    rows = np.concatenate([np.full(f.weight.size, isinstance(f, Shifted)) for f in smooth.rows])
    is_used = smooth.design.adjoint_size(1.0 * rows) > 0
    return not np.isfinite(np.array(model.box)[:, is_used]).all()
