"""One-way random effects: y_ij = mu + between * u_i + within * e_ij, with u and e standard normal."""

import torch
from torch import Tensor
from torch.distributions import Normal

from deepfid import Model, Parameter


def one_way(groups: int = 6, replicates: int = 5) -> Model:
    """The balanced layout, with the observations listed group by group."""
    group = torch.arange(groups).repeat_interleave(replicates)

    def yields(z: Tensor, mu: Tensor, between: Tensor, within: Tensor) -> Tensor:
        return mu + between * z[..., group] + within * z[..., groups:]

    return Model(
        yields,
        noise=Normal(0.0, 1.0).expand([groups + len(group)]),
        parameters={
            "mu": Parameter(0.0),
            "between": Parameter(1.0, lower=0),
            "within": Parameter(1.0, lower=0),
        },
    )
