"""Time the atom's canonical form beside the alternatives, from building to solved."""

import cvxpy as cp
import numpy as np
from common import best_time, least_squares, print_table

import cvxpar


def lines(par):
    slopes = par.slopes[1:-1]
    return slopes, par.value(par.breakpoints[:-1]) - slopes * par.breakpoints[:-1]


def hand_written(par, x):
    pieces = [slope * x + intercept for slope, intercept in zip(*lines(par))]
    return cp.sum(cp.maximum(*pieces)), [x >= par.levels[0], x <= par.levels[-1]]


def hand_written_abs(par, x):
    pieces = [slope * cp.abs(x) + cut for slope, cut in zip(*lines(par)) if slope > 0]
    return cp.sum(cp.maximum(*pieces)), [cp.abs(x) <= par.levels[-1]]


def epigraph(x, slopes, intercepts):
    t = cp.Variable((x.size, 1))
    below = cp.reshape(x, (x.size, 1), order="F") @ slopes[None] + np.tile(intercepts, (x.size, 1))
    return cp.sum(t), [t @ np.ones((1, slopes.size)) >= below]


def both_signs(par, x):
    penalty, constraints = epigraph(x, *lines(par))
    return penalty, [*constraints, x >= par.levels[0], x <= par.levels[-1]]


def through_abs(par, x):
    slopes, intercepts = lines(par)
    size = cp.Variable(x.size)
    penalty, constraints = epigraph(size, slopes[slopes > 0], intercepts[slopes > 0])
    return penalty, [*constraints, size >= x, size >= -x, size <= par.levels[-1]]


def increments(par, x):
    gaps = np.tile(np.diff(par.levels), (x.size, 1))
    steps = cp.Variable(gaps.shape)
    constraints = [steps >= 0, steps <= gaps, x == par.levels[0] + cp.sum(steps, axis=1)]
    return cp.sum(steps @ par.slopes[1:-1]), constraints


def atom(par, x):
    return par(x), []


def main():
    forms = [hand_written, hand_written_abs, both_signs, through_abs, increments, atom]
    rows = []
    for n, d, top in [(20, 200, 7), (100, 1000, 7), (20, 200, 63)]:
        A, b = least_squares(n, d)
        par = cvxpar.convex(np.linspace(-7, 7, 2 * top + 1))
        for solver in (cp.CLARABEL, cp.OSQP):

            def run(form, A=A, b=b, par=par, solver=solver):
                x = cp.Variable(A.shape[1])
                penalty, constraints = form(par, x)
                objective = cp.sum_squares(A @ x - b) / (2 * len(b)) + 0.02 * penalty
                cp.Problem(cp.Minimize(objective), constraints).solve(solver=solver)

            times = [best_time(lambda form=form, run=run: run(form))[0] for form in forms]
            ratios = [f"{time / times[0]:.2f}" for time in times]
            rows.append([f"{n} x {d}, {2 * top + 1} levels", solver, *ratios])
    print_table(["case", "solver", *(form.__name__.replace("_", " ") for form in forms)], rows)


if __name__ == "__main__":
    main()
