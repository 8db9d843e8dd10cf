"""Two proofs for someone else to check: a fit to a real table, and a small discrete design.

The fit is to scikit-learn's diabetes table, in its raw units. The design is a low-pass filter whose
taps are sixteenths. A copy of the checker verifies each in a process that cannot import cvxpar.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from _shared import run
from sklearn.datasets import load_diabetes

import cvxpar


def fit():
    X, y = load_diabetes(return_X_y=True, scaled=False)
    w, intercept = cp.Variable(X.shape[1], name="w"), cp.Variable(name="intercept")
    loss = cp.mean(cp.huber(X @ w + intercept - y, 50))
    return cp.Problem(cp.Minimize(loss + 2 * cvxpar.lasso(range(-20, 21), rise=1)(w)))


def cosines(frequencies, count):
    """The response of a symmetric filter is this matrix times its first `count` taps."""
    return np.cos(np.pi * np.outer(frequencies, np.arange(count))) * np.r_[1, [2] * (count - 1)]


def design(count):
    frequencies = np.r_[np.linspace(0, 0.3, 12), np.linspace(0.5, 1, 20)]
    taps = cp.Variable(count, name="taps")
    ripple = cp.norm_inf(cosines(frequencies, count) @ taps - (frequencies < 0.4))
    return cp.Problem(cp.Minimize(ripple + cvxpar.allowed(range(-16, 17))(16 * taps))), taps


def main(quick=False):
    regression, (low_pass, taps) = fit(), design(6 if quick else 12)
    cvxpar.solve(regression)
    cvxpar.quantize(low_pass)
    certificates = {}
    with tempfile.TemporaryDirectory() as folder:
        checker = shutil.copy(Path(cvxpar.__file__).with_name("verify.py"), folder)
        for name, problem in {"fit": regression, "design": low_pass}.items():
            path = Path(folder, f"{name}.json")
            certificates[name] = cvxpar.certify(problem, discrete=name == "design", proof=path)
            print(f"$ python verify.py {path.name}    ({path.stat().st_size // 1000} kB)")
            command = [sys.executable, "-I", "-S", checker, path]
            print(subprocess.run(command, capture_output=True, text=True, check=True).stdout)

    frequencies = np.linspace(0, 1, 400)
    ripple = certificates["design"].lower_bound
    _, ax = plt.subplots(num="proofs")
    ax.plot(frequencies, cosines(frequencies, taps.size) @ taps.value, label="the best filter")
    for band, gain in (((0, 0.3), 1), ((0.5, 1), 0)):
        label = "no filter of sixteenths stays inside" if gain else None
        ax.fill_between(band, gain - ripple, gain + ripple, color="0.85", label=label)
    ax.set(xlabel="frequency, as a share of pi", ylabel="response")
    ax.legend()
    return certificates


if __name__ == "__main__":
    run(main)
