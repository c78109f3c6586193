"""Rows that share standard normal effects u, and otherwise follow a family: which effects move which rows.

Rows fall into blocks that share no effect. All algebra is done block by block, so its cost is linear in the
number of groups. Effects of one colour share no row, so one run differentiates in them all.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from deepfid.families.family import Family
from deepfid.families.table import noise_family
from deepfid.models.family_model import FamilyModel
from deepfid.models.model import Model
from deepfid.models.probing.split import Split
from deepfid.numerics.sparsity import colour_columns, members


@dataclass(frozen=True)
class Effects:
    family: Family
    arguments: Callable[[Tensor, Tensor], Sequence[Tensor]]  # of u (..., q) and theta (..., p)
    index: Tensor  # (m, c): the effect of each colour that moves each row, or q for none
    size: int  # q

    @classmethod
    def stated(cls, model: FamilyModel) -> "Effects":
        assert model.effects is not None
        return cls(
            model.family,
            lambda u, theta: model.arguments(theta.split(1, -1), u),
            model.effects,
            model.latent_size,
        )

    @classmethod
    def detect(cls, model: Model, pattern: Tensor, split: Split) -> "Effects":
        """For a simulator whose noise is all normal, and each row a line in a noise value of its own."""
        size, order = len(split.latent), torch.cat([split.latent, split.solvable]).argsort()
        colours, (rows, effects) = (
            colour_columns(pattern[:, split.latent]),
            pattern[:, split.latent].nonzero().T,
        )
        index = torch.full((model.size, int(colours.max()) + 1), size)
        index[rows, colours[effects]] = effects

        def arguments(u: Tensor, theta: Tensor) -> Sequence[Tensor]:
            scores = torch.stack([pad(u, (0, model.size), value=score) for score in (0.0, 1.0)]).index_select(
                -1, order
            )
            centre, moved = model(model.noise.from_normal(scores), theta)
            return centre, (moved - centre).abs().log()

        return cls(noise_family("normal"), arguments, index, size)

    @cached_property
    def masks(self) -> Tensor:
        """(1 + c, q): no effect, and then those of each colour."""
        masks = torch.zeros(self.index.shape[1] + 1, self.size + 1, dtype=torch.float64)
        masks[1:].scatter_(1, self.index.T, 1.0)
        return masks[:, :-1].contiguous()

    @cached_property
    def members(self) -> tuple[Tensor, Tensor]:
        """The rows (K, r) and the effects (K, e) of each block, padded with one past the last."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        count, (rows, colours) = len(self.index), (self.index < self.size).nonzero().T
        links = np.ones(len(rows)), (rows.numpy(), count + self.index[rows, colours].numpy())
        labels = connected_components(coo_array(links, shape=(count + self.size,) * 2), directed=False)[1]
        blocks = int(labels.max()) + 1
        return members(torch.tensor(labels[:count]).long(), blocks), members(
            torch.tensor(labels[count:]).long(), blocks
        )

    @cached_property
    def places(self) -> Tensor:
        """(K, e, r): each row's derivative in each effect, as indices of the (c, m) differences, padded."""
        (rows, effects), (count, colours) = self.members, self.index.shape
        colour = pad(self.masks[1:].argmax(0), (0, 1))[effects][:, :, None]
        moves = pad(self.index, (0, 0, 0, 1), value=-1)[rows[:, None], colour] == effects[:, :, None]
        return (colour * count + rows[:, None]).where(
            moves & (effects < self.size)[..., None], colours * count
        )
