"""Discrete tomography: an image of three grey levels from a few noisy projections."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from _shared import run, show
from scipy.sparse.linalg import lsqr

import cvxpar

GREYS = cvxpar.nonconvex([0, 0.5, 1])


def phantom(size):
    row, column = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
    image = 0.5 * ((row / 0.9) ** 2 + (column / 0.75) ** 2 < 1)
    image[np.hypot(row + 0.35, column + 0.2) < 0.27] = 1
    image[(np.abs(row - 0.35) < 0.13) & (np.abs(column - 0.1) < 0.35)] = 1
    image[np.hypot(row + 0.15, column - 0.38) < 0.17] = 0
    return image


def projections(size, angles):
    """A sparse matrix that sums the pixels along parallel rays one pixel wide."""
    row, column = (axis.ravel() for axis in np.indices((size, size)))
    blocks = []
    for angle in np.arange(angles) * np.pi / angles:
        ray = np.floor(row * np.cos(angle) + column * np.sin(angle) + 0.501).astype(int)
        blocks.append(sp.csr_array((np.ones(ray.size), (ray - ray.min(), np.arange(ray.size)))))
    return sp.vstack(blocks, format="csr")


def main(quick=False):
    size, angles = (20, 4) if quick else (64, 5)
    truth, A = phantom(size), projections(size, angles)
    b = A @ truth.ravel() + 0.2 * np.random.default_rng(0).standard_normal(A.shape[0])

    X = cp.Variable((size, size))
    variation = cp.sum(cp.abs(cp.diff(X, axis=0))) + cp.sum(cp.abs(cp.diff(X, axis=1)))
    loss = cp.sum_squares(A @ cp.vec(X, order="C") - b) + variation
    smooth = cvxpar.solve(cp.Problem(cp.Minimize(loss), [X >= 0, X <= 1]), polish=False)
    result = cvxpar.quantize(cp.Problem(cp.Minimize(loss + GREYS(X))), warm_start=False)
    print(result, "\n")
    images = {
        "least squares, thresholded": GREYS.round(lsqr(A, b, damp=0.3)[0].reshape(size, size)),
        "total variation, thresholded": GREYS.round(smooth[X]),
        "quantize": result[X],
    }

    _, axes = plt.subplots(1, 4, figsize=(12, 3.3), num="tomography")
    for ax, (name, image) in zip(axes, {"truth": truth, **images}.items()):
        ax.imshow(image, cmap="gray", vmin=0, vmax=1)
        ax.set(title=name, xticks=[], yticks=[])
    table = {}
    for name, X.value in images.items():
        table[name] = {"wrong pixels": np.sum(X.value != truth), "objective": loss.value}
    return show(f"{size} x {size}, {angles} angles", table)


if __name__ == "__main__":
    run(main)
