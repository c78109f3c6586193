"""An encoder in which each observation, with its noise, attends to the others."""

import torch
from torch import Tensor, nn


class Attention(nn.Module):
    """For models with one noise value for each observation."""

    def __init__(
        self, observations: int, noise: int, parameters: int, width: int = 32, depth: int = 1
    ) -> None:
        super().__init__()
        self.embed = nn.Linear(2, width)
        self.place = nn.Parameter(torch.randn(observations, width))  # tells one design point from another
        block = nn.TransformerEncoderLayer(
            width, 2, 2 * width, dropout=0.0, activation="gelu", batch_first=True, norm_first=True
        )
        self.blocks = nn.TransformerEncoder(block, depth, enable_nested_tensor=False)
        self.head = nn.Sequential(nn.Linear(width, width), nn.SiLU(), nn.Linear(width, parameters))

    def forward(self, x: Tensor, z: Tensor) -> Tensor:
        tokens = self.embed(torch.stack([x, z], dim=-1)) + self.place
        return self.head(self.blocks(tokens).mean(dim=1))
