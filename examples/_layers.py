"""Ways to quantize one linear layer, on NumPy arrays.

W is inputs by outputs. R is a factor of the inputs' second moment, so the squares of R @ (V - W)
sum to the mean error of the outputs. An entry is a level times the step of its group and column.
"""

import cvxpy as cp
import numpy as np
import scipy.linalg as la

import cvxpar


def factor(moment):
    """With GPTQ's damping, 1% of the mean diagonal."""
    return la.cholesky(moment + 0.01 * moment.diagonal().mean() * np.eye(len(moment)))


def loss(R, W, V):
    """Of each column."""
    return np.sum((R @ (V - W)) ** 2, axis=0)


class Grid:
    """Signed integers of so many bits, and steps that span each group of so many rows."""

    def __init__(self, W, bits, rows):
        self.top, self.group = 2 ** (bits - 1), np.arange(len(W)) // rows
        self.par = cvxpar.nonconvex(range(-self.top, self.top))
        self.step = np.maximum.reduceat(np.abs(W), np.arange(0, len(W), rows)) / (self.top - 0.5)

    def round(self, w, row=slice(None)):
        step = self.step[self.group[row]]
        return np.clip(np.rint(w / step), -self.top, self.top - 1) * step


def rounding(R, W, grid):
    return grid.round(W)


def gptq(R, W, grid, block=128):
    """After Frantar, Ashkboos, Hoefler and Alistarh, in the order of falling activation."""
    moment = R.T @ R
    order = np.argsort(-moment.diagonal())
    feedback = la.cholesky(la.inv(moment[np.ix_(order, order)]))
    feedback /= feedback.diagonal()[:, None].copy()
    wanted, V = W[order], np.empty_like(W)
    for start in range(0, len(W), block):
        stop = min(start + block, len(W))
        for k in range(start, stop):
            V[order[k]] = grid.round(wanted[k], order[k])
            wanted[k] -= V[order[k]]  # from here on, the row's error
            wanted[k + 1 : stop] -= np.outer(feedback[k, k + 1 : stop], wanted[k])
        wanted[stop:] -= feedback[start:stop, stop:].T @ wanted[start:stop]
    return V


def fixed_steps(R, W, grid, **options):
    return _quantized(R, W, grid, grid.step, options)


def learned_steps(R, W, grid, **options):
    return _quantized(R, W, grid, cp.Variable(grid.step.shape, pos=True), options)


def _quantized(R, W, grid, step, options):
    V = cp.Variable(W.shape)
    cost = cp.sum_squares(R @ (V - W)) + grid.par(V / step[grid.group])
    return cvxpar.quantize(cp.Problem(cp.Minimize(cost)), **options)[V]
