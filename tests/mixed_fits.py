"""The continuous variables and the loss of a mixed draw: a vector, a complex vector or a matrix.

Each is a fit of A @ x to b for a real, well-scaled x. The variables hold x * units.
"""

import cvxpy as cp
import numpy as np
from mixed_oracle import Choice

LOSSES = {
    "squares": (cp.sum_squares, lambda r: r @ r),
    "norm": (cp.norm, np.linalg.norm),
    "absolute": (lambda r: cp.sum(cp.abs(r)), lambda r: np.abs(r).sum()),
    "linear": (lambda r: 0, lambda r: 0.0),
}


class Fit:
    """Holds what the three kinds share.

    A subclass sets `A`, `b`, `units`, the `residual` expression, and `blocks`: the real
    expressions that make up x * units, in order. Features use the first `size` entries.
    """

    is_nonneg = False

    def __init__(self, rng, loss, name):
        self.loss = loss
        self.name = name
        self.eye = np.eye(len(self.units))
        self.box = rng.choice([np.inf, np.inf, rng.uniform(2.5, 6)])
        self.cost = LOSSES[loss][0](self.residual)
        self.constraints = []
        self.rules = Choice()
        used = np.arange(self.size)
        if self.is_nonneg:
            self.rules.rows += [(-a, 0.0) for a in self.eye[used]]
        if self.box < np.inf:
            self.rules.rows += [(sign * a, self.box) for a in self.eye[used] for sign in (1, -1)]
            for indices in self.groups():
                entries = self.entries(indices)
                limit = self.box * self.units[indices].reshape(entries.shape)
                self.constraints += [entries <= limit, entries >= -limit]
        if loss == "linear":
            self.A = 0 * self.A
            self.b = 0 * self.b
            self.add_linear_term(rng.uniform(0.2, 1.5, self.size))
        elif self.box < np.inf and rng.random() < 0.4:
            self.add_linear_term(0.4 * rng.standard_normal(self.size))

    def __str__(self):
        units = f"units {self.units.min():.2g} to {self.units.max():.2g}"
        slope = ", a linear term" * bool(np.any(self.rules.slope))
        return f"{self.loss} loss, {self.name}, {units}, box {self.box:.2g}{slope}"

    def add_linear_term(self, slope):
        self.rules.slope += slope @ self.eye[: self.size]
        for indices in self.groups():
            entries = self.entries(indices)
            prices = (slope[indices] / self.units[indices]).reshape(entries.shape)
            self.cost += cp.sum(cp.multiply(prices, entries))

    def groups(self):
        """Return the indices of each block that features may use."""
        return np.arange(self.size).reshape(-1, self.blocks[0].size)

    def some(self, rng, most):
        """Draw the indices of up to `most` entries of one block."""
        group = rng.choice(self.groups())
        return np.sort(rng.permutation(group)[:most])

    def entries(self, indices):
        """Return these entries of one block, as the block itself if they fill it."""
        size = self.blocks[0].size
        block = self.blocks[indices[0] // size]
        if len(indices) == size:
            return block
        return block[np.unravel_index(indices % size, block.shape)]

    def vector(self, indices):
        entries = self.entries(indices)
        return entries if entries.ndim == 1 else cp.vec(entries, order="C")

    def times(self, matrix):
        """Spell matrix @ x in the variables' own units."""
        groups = [indices for indices in self.groups() if matrix[..., indices].any()]
        terms = [(matrix / self.units)[..., indices] @ self.vector(indices) for indices in groups]
        return sum(terms[1:], terms[0])

    def loss_at(self, x):
        return LOSSES[self.loss][1](self.A @ x - self.b)

    def noise(self):
        """Return what rounding can do to the loss. It matters only for entries as large as an M."""
        x = self.read()
        residual = np.abs(self.A @ x - self.b)
        error = 1e-14 * np.abs(self.A) @ np.abs(x)
        loss = LOSSES[self.loss][1]
        return loss(residual + error) - loss(residual)

    def read(self):
        return np.concatenate([np.ravel(block.value) for block in self.blocks]) / self.units


class VectorFit(Fit):
    def __init__(self, rng, loss):
        self.size = rng.integers(2, 5)
        self.is_nonneg = loss == "linear" or rng.random() < 0.3
        self.A = rng.standard_normal((rng.choice([self.size - 1, self.size + 3]), self.size))
        self.b = self.A @ rng.uniform(-1, 2.5, self.size) + 0.3 * rng.standard_normal(len(self.A))
        shared = np.full(self.size, rng.choice([-4, 4]))
        decades = [0 * shared, shared, rng.uniform(-6, 6, self.size)]
        self.units = 10.0 ** rng.choice(decades, p=[0.55, 0.15, 0.3])
        self.blocks = [cp.Variable(self.size, name="w", nonneg=bool(self.is_nonneg))]
        self.residual = (self.A / self.units) @ self.blocks[0] - self.b
        super().__init__(rng, loss, f"{'nonneg ' * int(self.is_nonneg)}vector, data {self.A.shape}")

    def write(self, x):
        self.blocks[0].value = self.blocks[0].project(x * self.units)


class ComplexFit(Fit):
    def __init__(self, rng, loss):
        shape = (int(rng.choice([1, 2, 4])), 2)
        A = rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
        b = 2 * rng.standard_normal(len(A)) + 2j * rng.standard_normal(len(A))
        self.size = 4
        self.A = np.block([[A.real, -A.imag], [A.imag, A.real]])
        self.b = np.r_[b.real, b.imag]
        self.units = np.full(4, 10.0 ** rng.choice([0, 0, 0, -4, 4]))
        self.variable = cp.Variable(2, name="z", complex=True)
        self.blocks = [cp.real(self.variable), cp.imag(self.variable)]
        self.residual = (A / self.units[0]) @ self.variable - b
        super().__init__(rng, "squares" if loss == "squares" else "norm", f"complex, data {shape}")

    def write(self, x):
        self.variable.value = (x[:2] + 1j * x[2:]) * self.units[0]


class MatrixFit(Fit):
    def __init__(self, rng, loss):
        rows = rng.choice([2, 2, 3])
        flaw = rng.choice(["a repeated column", "a zero column", "few samples", "square data"])
        samples = {"few samples": rows - 1, "square data": rows}.get(flaw, rows + 2)
        X = rng.standard_normal((samples, rows))
        if "column" in flaw:
            X[:, rng.integers(1, rows)] = X[:, 0] * (flaw == "a repeated column")
        Y = X @ rng.uniform(-1, 2.5, (rows, 2)) + 0.3 * rng.standard_normal((samples, 2))
        unit = 10.0 ** rng.choice([0, 0, 0, -4, 4])
        name = f"matrix {rows}x2, {flaw}"
        self.size = 2 * rows
        self.blocks = [cp.Variable((rows, 2), name="V")]
        prediction = (X / unit) @ self.blocks[0]
        if rng.random() < 0.5:
            self.blocks.append(cp.Variable((1, 2), name="bias"))
            prediction += self.blocks[1]
            X = np.c_[X, np.ones(samples)]
            name += ", a free bias"
        self.A = np.kron(X, np.eye(2))
        self.b = Y.ravel()
        self.units = np.where(np.arange(self.A.shape[1]) < self.size, unit, 1.0)
        self.residual = prediction - Y
        super().__init__(rng, "absolute" if loss == "absolute" else "squares", name)

    def write(self, x):
        for block, value in zip(self.blocks, np.split(x * self.units, [self.size])):
            block.value = value.reshape(block.shape)
