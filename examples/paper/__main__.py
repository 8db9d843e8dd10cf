"""The experiments of Ma and Xiao, "Quantization through Piecewise-Affine Regularization"."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from _shared import run
from paper import algorithms, estimation, quantization, rounding, shapes


def main(quick=False):
    for experiment in (shapes, quantization, algorithms, rounding, estimation):
        experiment.main(quick)


run(main)
