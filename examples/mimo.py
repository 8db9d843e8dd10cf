"""MIMO detection: recover the symbols sent from y = H s + noise."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from _shared import MARKERS, run, show

import cvxpar

# name: (levels of each real part, whether symbols are complex, antennas in and out, SNRs in dB)
SYSTEMS = {
    "BPSK 16 x 16": ([-1, 1], False, 16, 16, [-3, 1, 5]),
    "BPSK 24 x 10": ([-1, 1], False, 24, 10, [4, 8, 12]),
    "16-QAM 8 x 8": ([-3, -1, 1, 3], True, 8, 8, [12, 16, 20]),
    "16-QAM 8 x 6": ([-3, -1, 1, 3], True, 8, 6, [18, 23, 28]),
}


def detect(H, y, levels, noise_to_signal):
    """Each detector's estimate of the real-valued system."""
    par, x = cvxpar.nonconvex(levels), cp.Variable(H.shape[1])
    fit = cp.sum_squares(H @ x - y)
    box = cvxpar.convex([levels[0], levels[-1]], slopes=[0])
    return {
        "zero forcing": par.round(np.linalg.pinv(H) @ y),
        "MMSE": par.round(np.linalg.solve(H.T @ H + noise_to_signal * np.eye(x.size), H.T @ y)),
        "box relaxation": par.round(cvxpar.solve(cp.Problem(cp.Minimize(fit + box(x))))[x]),
        "quantize": cvxpar.quantize(
            cp.Problem(cp.Minimize(fit + par(x))), warm_start=False, max_iter=2
        )[x],
    }


def symbol_error_rates(levels, is_complex, sent, received, snr, trials):
    rng, errors, parts = np.random.default_rng(0), {}, 1 + is_complex
    power = np.mean(np.square(levels))
    variance = parts * sent * power / 10 ** (snr / 10)
    for _ in range(trials):
        real, imag = rng.standard_normal((2, received, sent))
        H = np.block([[real, -imag], [imag, real]])[:, : parts * sent]
        s = rng.choice(levels, parts * sent)
        y = H @ s + rng.normal(0, variance**0.5, 2 * received)
        for name, estimate in detect(H, y, levels, variance / power).items():
            errors.setdefault(name, []).append((estimate != s).reshape(parts, sent).any(axis=0))
    return {name: np.mean(wrong) for name, wrong in errors.items()}


def main(quick=False):
    table = {}
    _, axes = plt.subplots(1, 4, figsize=(12, 3.2), sharey=True, num="mimo")
    for ax, (system, (*setting, snrs)) in zip(axes, SYSTEMS.items()):
        snrs = snrs[-1:] if quick else snrs
        rates = [symbol_error_rates(*setting, snr, trials=6 if quick else 30) for snr in snrs]
        table |= {f"{system}, {snr} dB": rate for snr, rate in zip(snrs, rates)}
        for name, marker in zip(rates[0], MARKERS):
            ax.plot(snrs, [rate[name] for rate in rates], marker=marker, label=name, clip_on=False)
        ax.set(title=system, xlabel="SNR, dB")
    axes[0].set(ylabel="symbol error rate", ylim=(0, 0.9))
    axes[0].legend()
    return show("symbol error rate (sent x received)", table)


if __name__ == "__main__":
    run(main)
