"""Real layers at 3 bits with a step for each column, against GPTQ. Needs the extra `network`.

python benchmarks/layers.py [scaling | quality]
"""

import copy
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from common import best_time, print_table

sys.path.append(str(Path(__file__).parents[1] / "examples"))

from _layers import Grid, factor, fixed_steps, gptq, learned_steps, loss

MODELS = {"distilbert/distilgpt2": "h", "sentence-transformers/all-MiniLM-L6-v2": "encoder.layer"}
BLOCKS = ("1", "4")  # none of the search's constants was chosen on these


def real_layers(name):
    import _networks
    from transformers import AutoModel

    model = AutoModel.from_pretrained(name).eval()
    layers = _networks.linear_layers(model.get_submodule(MODELS[name]))
    layers = {key: layer for key, layer in layers.items() if key.split(".")[0] in BLOCKS}
    moments = _networks.second_moments(model, layers, _networks.passages(name, 256)[0][:32])
    return [(factor(moments[key]), _networks.weights(layers[key]).astype(float)) for key in layers]


def best_of_seven(R, W, grid):
    grids = [copy.copy(grid) for _ in range(7)]
    for each, share in zip(grids, np.linspace(0.4, 1, 7)):
        each.step = share * grid.step
    return np.min([loss(R, W, gptq(R, W, each)) for each in grids], axis=0).sum()


def compared(R, W):
    grid = Grid(W, 3, len(W))

    def run(method, repeats=1, **options):
        seconds, V = best_time(lambda: method(R, W, grid, **options), repeats)
        return np.array([loss(R, W, V).sum(), seconds])

    theirs, learned = run(gptq, 3), run(learned_steps)
    hurried = run(fixed_steps, time_limit=3 * theirs[1] + 1)[0] / theirs[0]
    learned /= best_of_seven(R, W, grid), theirs[1]
    return [*run(fixed_steps) / theirs, hurried, *learned]


def quality():
    rows = []
    for name in MODELS:
        results = {}
        for R, W in real_layers(name):
            results.setdefault(W.shape, []).append(compared(R, W))
        for shape, each in results.items():
            spans = zip(np.min(each, axis=0), np.max(each, axis=0), (2, 0, 2, 2, 0))
            cells = [f"{low:.{digits}f} to {high:.{digits}f}" for low, high, digits in spans]
            rows.append([name.split("/")[1], "{} x {}".format(*shape), *cells])
    print_table(["model", "layer", "loss", "time", "loss in a hurry", "learned", "its time"], rows)


def peak_gigabytes(method, R, W):
    method(R, W, Grid(W, 3, len(W)))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def scaling():
    # The processes start before PyTorch loads, or they would count its memory too.
    pools = [ProcessPoolExecutor(1, get_context("spawn")) for _ in range(2)]
    for pool in pools:
        pool.submit(int).result()
    layers, rows = {W.shape: (R, W) for R, W in real_layers(next(iter(MODELS)))}, []
    for pool, method in zip(pools, (fixed_steps, learned_steps)):
        memory = pool.submit(peak_gigabytes, method, *layers[3072, 768]).result()
        R, W = layers[768, 3072]
        runs = (partial(method, R, V, Grid(V, 3, 768)) for V in (W[:, :300], W[:, :3000]))
        few, many = (best_time(run, 2)[0] for run in runs)
        rows.append([method.__name__, f"{memory:.2f}", f"{many / few:.1f}"])
    print_table(["method", "GB at 3072 x 768", "time for 3000 columns over 300"], rows)


if __name__ == "__main__":
    for part in (scaling, quality):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
