"""Fully connected layers, whose first weights come from a seeded stream."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import nn

ACTIVATIONS = {"silu": nn.SiLU, "relu": nn.ReLU, "tanh": nn.Tanh}


class Layer(nn.Linear):
    """A float32 linear layer that leaves torch's global generator alone; its network fills it."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, dtype=torch.float32)

    def reset_parameters(self) -> None:
        """Draw nothing."""


def hidden_layers(inputs: int, widths: Sequence[int], activation: str) -> nn.Sequential:
    modules: list[nn.Module] = []
    for fan_in, fan_out in pairwise([inputs, *widths]):
        modules += [Layer(fan_in, fan_out), ACTIVATIONS[activation]()]
    return nn.Sequential(*modules)
