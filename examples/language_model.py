"""Every linear layer of distilgpt2's blocks at 4 and 3 bits, against rounding and GPTQ.

Needs the extra `network`, and downloads the model from Hugging Face. All methods get the same
calibration inputs, which are the float model's, and the same levels and groups.
"""

import time

import _layers
import _networks
import matplotlib.pyplot as plt
import numpy as np
import torch
from _shared import run, show
from transformers import AutoModelForCausalLM

MODEL, LENGTH, GROUP = "distilbert/distilgpt2", 512, 128
METHODS = {
    "rounding": _layers.rounding,
    "GPTQ": _layers.gptq,
    "cvxpar": _layers.fixed_steps,
    "cvxpar, learned steps": _layers.learned_steps,
}


@torch.no_grad()
def perplexity(model, tokens):
    losses = (
        torch.nn.functional.cross_entropy(model(r[None]).logits[0, :-1], r[1:]) for r in tokens
    )
    return float(torch.stack(list(losses)).mean().exp())


def main(quick=False):
    model = AutoModelForCausalLM.from_pretrained(MODEL).eval()
    calibration, held_out = (t[: 4 if quick else 32] for t in _networks.passages(MODEL, LENGTH))
    print(f"{calibration.numel()} tokens for calibration and {held_out.numel()} held out, from")
    print(f"{_networks.SOURCE}.\n")
    layers = _networks.linear_layers(model.transformer.h[0].attn if quick else model.transformer.h)
    moments = _networks.second_moments(model.transformer, layers, calibration)
    data = {
        n: (_layers.factor(moments[n]), _networks.weights(layers[n]).astype(float)) for n in layers
    }

    table = {"float": {"perplexity": perplexity(model, held_out), "layer loss": 0, "seconds": 0}}
    _, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, num="language_model")
    for bits, ax in zip((4, 3), axes):
        losses, rows = {method: [] for method in METHODS}, {}
        for method, quantized in METHODS.items():
            seconds = 0.0
            for name, (R, W) in data.items():
                start = time.perf_counter()
                V = _networks.weights(layers[name])[:] = quantized(
                    R, W, _layers.Grid(W, bits, GROUP)
                )
                seconds += time.perf_counter() - start
                losses[method].append(_layers.loss(R, W, V).sum())
            rows[method] = perplexity(model, held_out), seconds
            print(f"{bits} bits, {method}: {seconds:.0f} s", flush=True)
        for method, (score, seconds) in rows.items():
            ratios = np.divide(losses[method], losses["GPTQ"])
            row = {"perplexity": score, "layer loss": np.median(ratios), "seconds": seconds}
            table[f"{bits} bits, {method}"] = row
            ax.semilogy(ratios, label=method)
        ax.set(title=f"{bits} bits", xlabel="layer", ylabel="loss over GPTQ's")
    ax.legend()
    return show("layer loss: the median over GPTQ's", table)


if __name__ == "__main__":
    run(main)
