"""The points at which a band is asked for, and the model's values there."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from deepfid.base.errors import InputError, suggest
from deepfid.families.family import UNBOUNDED, Family
from deepfid.formula.curve import Curve, CurveModel, ModelRows
from deepfid.formula.terms.linear_parts import is_estimable
from deepfid.frames.columns import label_of, require
from deepfid.intervals.joint.functions import VectorFunction
from deepfid.models.family_model import FamilyModel
from deepfid.models.noise import Noise
from deepfid.results.factors.grid import RISING_LINKS, on_link_scale

Group = Literal["population", "known", "new"]


class Effects(NamedTuple):
    """Which random effects act at some points. The rest are zero."""

    known: bool = False  # whether those of the groups that the points name do
    new: Sequence[bool] = ()  # for each effect, whether it is drawn afresh

    @classmethod
    def of(cls, curve: Curve, points: pd.DataFrame, group: Group | None, usual: Group) -> "Effects":
        """The `usual` group stands for any that the points do not name."""
        effects, choices = curve.effects, ("population", "known", "new")
        if group not in (None, *choices):
            raise InputError(f"There is no group {group!r}.", suggest(str(group), choices))
        if effects is None or group == "population":
            return cls()
        named = [group != "new" and set(term.columns) <= set(points) for term, _ in effects.effects]
        if group == "known" and not any(named):
            raise InputError("The points name no group.", f"Add the column {effects.terms[0].by} to them.")
        unknown = (effects.places(points) >= effects.size)[:, named].any(1)
        require(points, ~unknown, "the group was not in the data", 'For a new one, give group="new".')
        return cls(any(named), [not is_named and "new" in (group, usual) for is_named in named])

    @property
    def act(self) -> bool:
        return self.known or any(self.new)


@dataclass(frozen=True, eq=False)
class Points:
    """The K rows of `frame`, or the one point of a family. Without `noise` they give the curve alone."""

    model: FamilyModel
    frame: pd.DataFrame
    noise: bool
    effects: Effects = Effects()  # noqa: RUF009

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def family(self) -> Family:
        """That of a new row, which has not entered late and follows no other."""
        return self.model.curve.noise_spec.family if isinstance(self.model, CurveModel) else self.model.family

    def only(self, index: np.ndarray) -> "Points":
        return replace(self, frame=self.frame.iloc[index])

    def values(self, theta: Tensor, known: Tensor | None = None, new: Tensor | None = None) -> list[Tensor]:
        """The family's, each (N, K). `known` (N, q) and `new` (N, c) are the scores of random effects.

        `new` may be (N, K, c), with a group for each point.
        """
        model = self.model
        if not isinstance(model, CurveModel):
            values = model.values(theta[:0, 0], model.named(theta.split(1, 1)))
            return [value[..., :1].expand(len(theta), len(self)) for value in values]
        rows, u, size = self._rows, None, len(self.effects.new)
        if self.effects.act:
            new = (
                theta.new_zeros(len(theta), size) if new is None else new * theta.new_tensor(self.effects.new)
            )
            u = new.flatten(1)
            places = torch.arange(u.shape[1]).view(-1, size).expand(len(self), -1)
            if known is not None and rows.places is not None:
                places = rows.places.where(rows.places < known.shape[1], places + known.shape[1])
                u = torch.cat([known, u], 1)
            rows = rows._replace(places=places)
        curve, *rest = model.curve._values(rows, u, model.curve.named(theta))
        return [value.expand(len(theta), len(self)) for value in (curve + self._inestimable, *rest)]

    def observations(self, values: Sequence[Tensor], scores: Tensor) -> Tensor:
        """Those that lie at these normal scores of their distribution. Successes are counted."""
        z = self._noise.from_normal((scores if self.family.rising else -scores)[..., None])[..., 0]
        return self.family.generate(z, *values)

    def within_range(self, table: np.ndarray) -> np.ndarray:
        """Limits (K, S), kept to what the curve or an observation can be. Successes become shares."""
        family = self.family
        if not self.noise:
            return table.clip(*(UNBOUNDED if family.curve_link is None else family.curve_link.domain))
        if family.grades:
            return table.clip(0, len(family.grades) - 1)
        if not family.has_trials:
            return table.clip(*family.support.ends)
        trials = replace(self, effects=Effects()).values(self.model.space.start[None])[1]
        return (table / trials.T.numpy()).clip(0, 1)

    @property
    def index(self) -> pd.Index:
        """For a table: the groups and the predictors."""
        if not isinstance(self.model, CurveModel):
            return self.frame.index
        curve = self.model.curve
        keys = [
            name
            for name in dict.fromkeys([*curve.data.roles.groups, *curve.predictors])
            if name in self.frame
        ]
        return self.frame.set_index(keys).index if keys else self.frame.index

    @cached_property
    def location(self) -> tuple[VectorFunction, str]:
        """The curve with effects of zero, on the scale of a link that keeps its order; and that link."""
        model = self.model
        if isinstance(model, CurveModel):
            tree, link = on_link_scale(model.curve)
            if link not in RISING_LINKS:
                tree, link = model.curve.formula.curve, "identity"
            evaluate: Callable[[Tensor], Tensor] = model.curve.evaluator(tree, self.frame)
            return lambda theta: evaluate(theta) + self._inestimable, link
        link = "identity" if model.family.curve_link is None else model.family.curve_link.name
        return lambda theta: model.arguments(theta.split(1, 1))[0][..., :1].expand(len(theta), 1), link

    def names(self, stem: str) -> list[str]:
        """Of quantities at the points, for warnings. `calibrate` may name their stem."""
        if self.index.names == [None]:
            return [stem] * len(self)
        return [f"{stem}[{', '.join(map(label_of, cells))}]" for cells in self.index.to_frame().to_numpy()]

    @cached_property
    def _noise(self) -> Noise:
        return Noise(self.family.noise(1))

    @cached_property
    def _rows(self) -> ModelRows:
        assert isinstance(self.model, CurveModel)
        return self.model.curve._rows(self.frame, self.noise)

    @cached_property
    def _inestimable(self) -> Tensor:
        """(K,): NaN where the data cannot determine the curve, as in an empty cell, and else 0."""
        assert isinstance(self.model, CurveModel)
        curve, zeros = self.model.curve, torch.zeros(len(self), dtype=torch.float64)
        if (linear := curve.data.linear) is None:
            return zeros
        estimable = is_estimable(linear.defects(curve.formula.curve, self.frame))
        return zeros.where(torch.from_numpy(estimable), torch.nan)
