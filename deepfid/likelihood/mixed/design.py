"""The form y = X beta + Z b + sigma e of a linear mixed model, read from its formula.

Each row is divided by any known scale, so that the rows have one variance.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepfid.formula.curve import CurveModel
from deepfid.formula.curve_noise import FITTED
from deepfid.formula.syntax.linear import linear_terms
from deepfid.formula.syntax.tree import names, pooled
from deepfid.likelihood.mixed.variances import Variances


class Span(NamedTuple):
    """Where a term's effects lie among all q: those of its first parameter for each group, and so on."""

    first: int
    size: int  # the effects of one group
    groups: int

    @property
    def places(self) -> slice:
        return slice(self.first, self.first + self.size * self.groups)

    def of(self, effects: Tensor) -> Tensor:
        """(size, groups, ...), from (q, ...)."""
        return effects[self.places].unflatten(0, (self.size, self.groups))


class Derivatives(NamedTuple):
    """The log likelihood in beta and in the variance components, with the batch last."""

    log: Tensor  # (N,)
    fixed_score: Tensor  # (f, N)
    fixed_information: Tensor  # (f, f, N)
    score: Tensor  # (J, N)
    information: Tensor  # (J, J, N)


@dataclass(frozen=True)
class Design:
    fixed: Tensor  # (f,): the columns of theta that are beta
    offset: Tensor  # (m,): the curve at beta = 0, in the data's own units
    scale: Tensor  # (m,): that of the noise at sigma = 1
    columns: Tensor  # X (m, f)
    entries: Tensor  # (m, c): each row's entries of Z...
    index: Tensor  # (m, c): ...and their columns
    spans: list[Span]
    variances: Variances

    @classmethod
    def stated(cls, model: CurveModel) -> "Design | None":
        """None unless the model is a linear mixed one."""
        effects, noise = model.data.effects, _noise_parameters(model)
        if effects is None or not (_is_linear(model) and has_one_scale(model, noise)):
            return None
        variances = Variances(model, noise[0] if noise else None)
        fixed = [column for column in range(len(model.names)) if column not in variances.columns]
        unit = model.named(torch.zeros(1, len(model.names), dtype=torch.float64).split(1, 1))
        for term in effects.terms:
            unit |= dict.fromkeys(term.spreads, torch.ones(1, 1, dtype=torch.float64))
            unit |= dict.fromkeys(term.correlations, torch.zeros(1, 1, dtype=torch.float64))
        unit |= dict.fromkeys(noise, torch.ones(1, 1, dtype=torch.float64))
        zero = torch.zeros(1, effects.size, dtype=torch.float64)

        def curve(u: Tensor, **changed: Tensor) -> Tensor:
            return model.values(u, unit | changed)[0].expand(1, model.size)[0]

        offset, scale = curve(zero), model.values(zero, unit)[1].abs().expand(1, model.size)[0]
        moved = [curve(zero, **{model.names[column]: zero[:, :1] + 1}) for column in fixed]
        moved += [curve(zero.index_fill(1, places, 1.0)) for places in effects.index.T]
        changes = (torch.stack(moved, 1) - offset[:, None]) / scale[:, None]
        if not changes.isfinite().all():
            return None
        spans: list[Span] = []
        for term, groups in zip(effects.terms, effects.groups, strict=True):
            spans.append(Span(spans[-1].places.stop if spans else 0, len(term.parameters), len(groups)))
        columns, entries = changes[:, : len(fixed)].contiguous(), changes[:, len(fixed) :]
        return cls(
            torch.tensor(fixed).long(), offset, scale, columns, entries, effects.index, spans, variances
        )

    @property
    def size(self) -> int:
        """The number of effects, q."""
        return self.spans[-1].places.stop

    @cached_property
    def matrix(self) -> Any:
        """Z (m, q), as a sparse array."""
        from scipy.sparse import csr_array

        rows = np.arange(len(self.index)).repeat(self.index.shape[1])
        entries = self.entries.flatten().numpy(), (rows, self.index.flatten().numpy())
        return csr_array(entries, shape=(len(self.index), self.size))

    def response(self, data: Tensor) -> Tensor:
        """y (m, N), from the data (N, m)."""
        return (data - self.offset).div_(self.scale).T.contiguous()

    def paired(self, effects: Tensor) -> Tensor:
        """(q, J - 1, ...): the derivative of G v in each of its components, for v (q, ...)."""
        result = effects.new_zeros(self.size, len(self.variances.pairs), *effects.shape[1:])
        for component, (term, first, second) in enumerate(self.variances.pairs):
            source, target = self.spans[term].of(effects), self.spans[term].of(result)[:, :, component]
            target[first], target[second] = source[second], source[first]
        return result


def times(matrix: Any, values: Tensor) -> Tensor:
    """(rows, ...): the product of a sparse array with values (columns, ...)."""
    return torch.from_numpy(matrix @ values.flatten(1).numpy()).unflatten(1, values.shape[1:])


def is_same(kept: Tensor, new: Tensor) -> bool:
    """Whether a result that was kept for one input serves another. A large batch may have been on a GPU."""
    return kept.device == new.device and torch.equal(kept, new)


def _is_linear(model: CurveModel) -> bool:
    """Whether exact normal data have a curve that is linear in its free parameters and effects together."""
    data, family = model.data, model.family
    if not (family.is_gaussian and family.is_least_squares) or model.censoring is not None:
        return False
    random = {name for term in data.terms for name in term.parameters}
    varying = [name for name in data.roles.parameters if name in random or _is_free(model, name)]
    return linear_terms(pooled(data.formula.curve), varying).keys() >= set(varying)


def _is_free(model: CurveModel, name: str) -> bool:
    return not set(model.data.expanded([name])).isdisjoint(model.names)


def _noise_parameters(model: CurveModel) -> list[str]:
    second = model.data.roles.second
    return [] if second is None else [name for name in names(pooled(second)) if _is_free(model, name)]


def has_one_scale(model: CurveModel, free: list[str]) -> bool:
    """Whether the noise's scale is known, or is known up to one factor that is not in the curve."""
    roles = model.data.roles
    random = {name for term in model.data.terms for name in term.parameters}
    if roles.second is None or {FITTED, *random} & set(names(pooled(roles.second))):
        return False
    if len(free) > 1 or any(name in roles.parameters or name in roles.indexed for name in free):
        return False
    return not free or list(linear_terms(pooled(roles.second), free)) == free
