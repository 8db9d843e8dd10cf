"""Text for a transformer, and what its linear layers see of it. Needs the extra `network`."""

from pydoc_data.topics import topics

import numpy as np
import torch
from transformers import AutoTokenizer
from transformers.pytorch_utils import Conv1D

SOURCE = "the Python language reference, as Python ships it in pydoc_data"


def passages(name, length):
    """Rows of tokens for calibration, and held-out ones from other topics of the text."""
    tokenizer, seen, halves = AutoTokenizer.from_pretrained(name), set(), ([], [])
    for k, topic in enumerate(topics.values()):
        paragraphs = dict.fromkeys(" ".join(each.split()) for each in topic.split("\n\n"))
        halves[k % 2].extend(each for each in paragraphs if each not in seen)  # topics overlap
        seen.update(paragraphs)
    tokens = (tokenizer("\n".join(half), verbose=False)["input_ids"] for half in halves)
    return [torch.tensor(each[: len(each) // length * length]).view(-1, length) for each in tokens]


def linear_layers(blocks):
    kinds = (torch.nn.Linear, Conv1D)
    return {name: layer for name, layer in blocks.named_modules() if isinstance(layer, kinds)}


def weights(layer):
    """A view of the layer's matrix, as inputs by outputs."""
    matrix = layer.weight.detach().numpy()
    return matrix if isinstance(layer, Conv1D) else matrix.T


@torch.no_grad()
def second_moments(model, layers, tokens):
    """The mean of x x' over the inputs x of each layer."""
    sums = dict.fromkeys(layers.values(), 0)

    def add(layer, inputs):
        x = inputs[0].flatten(end_dim=-2)
        sums[layer] += (x.T @ x).numpy().astype(np.float64)

    hooks = [layer.register_forward_pre_hook(add) for layer in sums]
    for batch in tokens.split(8):
        model(batch)
    for hook in hooks:
        hook.remove()
    return {name: sums[layer] / tokens.numel() for name, layer in layers.items()}
