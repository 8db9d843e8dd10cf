"""A low-pass FIR filter with 8-bit taps and the least worst-case ripple."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from _shared import run, show
from scipy.signal import freqz, remez

import cvxpar

PASS, STOP = 0.4, 0.5  # band edges, as shares of pi


def ripple(taps):
    """The worst error on a grid much finer than the design's."""
    w, response = freqz(taps, worN=8192)
    gain = np.abs(response)
    return max(np.abs(gain[w <= PASS * np.pi] - 1).max(), gain[w >= STOP * np.pi].max())


def main(quick=False):
    count, bits = (17, 6) if quick else (35, 8)
    scale = 2 ** (bits - 1)
    par = cvxpar.nonconvex(np.arange(-scale, scale) / scale)

    # A symmetric filter's response is a cosine series in the taps from the middle outwards.
    w = np.pi * np.r_[np.linspace(0, PASS, 4 * count), np.linspace(STOP, 1, 5 * count)]
    half = cp.Variable(count // 2 + 1)
    cosines = np.cos(np.outer(w, np.arange(half.size))) * np.r_[1, np.full(half.size - 1, 2)]
    error = cp.norm_inf(cosines @ half - (w <= PASS * np.pi).astype(float))
    print(cvxpar.quantize(cp.Problem(cp.Minimize(error + par(half)))), "\n")

    ideal = remez(count, [0, PASS, STOP, 1], [1, 0], fs=2)
    filters = {
        "remez, unrounded": ideal,
        "remez, rounded": par.round(ideal),
        "quantize": np.r_[half.value[:0:-1], half.value],
    }
    _, ax = plt.subplots(num="fir_filter")
    for name, taps in reversed(filters.items()):
        frequency, response = freqz(taps, worN=2048, fs=2)
        ax.plot(frequency, 20 * np.log10(np.abs(response) + 1e-9), label=name)
    ax.set(xlabel="frequency / pi", ylabel="gain, dB", ylim=(-60, 5))
    ax.legend()
    table = {
        name: {"ripple": ripple(taps), "dB": 20 * np.log10(ripple(taps))}
        for name, taps in filters.items()
    }
    return show(f"{count} taps, {bits} bits", table)


if __name__ == "__main__":
    run(main)
