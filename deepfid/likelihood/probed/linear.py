"""Finding, from a simulator's output alone, that it is x = centre + (b - start) X + s(t) w z with normal z.

The coefficients b are all the parameters but at most one, t, which sets the noise's scale s: as a power of t,
like a deviation or a variance, or as an exponential. Without t the scale is known.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from deepfid.base.seeds import stream
from deepfid.likelihood.interface import Unsupported
from deepfid.likelihood.probed.noise_solver import density_obstacle
from deepfid.models.differentiate import at_each_moved, columns_together
from deepfid.models.model import Model
from deepfid.models.parameter import listed

WIDE = 20  # parameters: up to here importance sampling is quick, and nothing needs to be assumed
TRIED = 16  # points at which the form is compared with the simulator; each moves every parameter
WIDTHS = (0.1, 2.0)  # of their scatter: from near the start to several times its size
ULPS = 1000  # rounding errors that a sum over all coefficients, and the differences behind X, may pile up
UNSEEN = 0.01  # a departure of this many noise deviations, over all rows, moves no interval's end by more


@dataclass(frozen=True)
class Scale:
    """s(t) = exp(rate * (h(t) - h(start))), where h is the logarithm for a `power` and else the identity."""

    column: int
    start: float
    rate: float
    power: bool

    def factor(self, value: Tensor) -> Tensor:
        return (self.rate * ((value / self.start).log() if self.power else value - self.start)).exp()

    def value(self, factor: Tensor) -> Tensor:
        shift = factor.log() / self.rate
        return self.start * shift.exp() if self.power else self.start + shift


@dataclass(frozen=True, eq=False)
class Linear:
    columns: Tensor  # (k,): the coefficients' places in theta
    start: Tensor  # (k,)
    centre: Tensor  # (m,): the data at the start, with no noise
    design: Tensor  # (k, m): X
    spread: Tensor  # (m,): w, each observation's change for one deviation of its noise at the start
    scale: Scale | None

    @cached_property
    def factors(self) -> tuple[Tensor, Tensor]:
        """Q (m, k) and R (k, k) of the design, weighted so that the noise is equal."""
        return torch.linalg.qr((self.design / self.spread).mT)

    @torch.no_grad()
    def holds(self, model: Model, theta: Tensor, slack: float = UNSEEN) -> bool:
        """Whether the simulator has this form at a few of theta (N, p), to `slack` noise deviations."""
        theta = theta[torch.linspace(0, len(theta) - 1, min(TRIED, len(theta))).long()]
        scores = torch.from_numpy(stream(0, "linear").standard_normal((len(theta), model.size)))
        spread = self.spread * (self.scale.factor(theta[:, [self.scale.column]]) if self.scale else 1)
        moves = theta[:, self.columns] - self.start
        error = model.run(model.noise.from_normal(scores), theta) - self.centre
        error -= moves @ self.design + spread * scores
        sizes = self.centre.abs() + moves.abs() @ self.design.abs() + spread.abs()
        rounding = ULPS * model.simulator.rounding * (sizes / spread).norm(dim=1)
        return bool(((error / spread).norm(dim=1) <= slack + rounding).all())


_forms: WeakKeyDictionary[Model, Linear] = WeakKeyDictionary()


def linear_form(model: Model) -> Linear:
    """The form of a model, which is found once. Raises `Unsupported` if it has none."""
    if model not in _forms:
        _forms[model] = _find(model)
    return _forms[model]


@torch.no_grad()
def _find(model: Model) -> Linear:
    if obstacle := density_obstacle(model, tried=False):
        raise Unsupported(obstacle)
    if not model.noise.normal:
        raise Unsupported("Its noise is not independent and normal.")
    if not model.structure.affine:
        raise Unsupported("Its observations are not each a straight line in a noise value of their own.")
    space, start, noise = model.space, model.space.start, model.noise
    centre, raised = model.run(torch.stack([noise.median, noise.upper_point]), start.expand(2, -1))
    spread, target = raised - centre, _within(model, space.typical)
    moved = _each_at(model, noise.median, target)
    stretched = _each_at(model, noise.upper_point, target) - moved
    tolerance = ULPS * model.simulator.rounding * (moved.abs() + raised.abs() + centre.abs())
    scales = ((stretched - spread).abs() > tolerance).any(1)
    if scales.sum() > 1:
        names = [name for name, scaling in zip(model.names, scales.tolist(), strict=True) if scaling]
        raise Unsupported(f"The size of its noise depends on more than one parameter: {listed(names)}.")
    # A step whose effect is as large as the data loses no digits to the subtraction.
    growth = (centre.norm() / (moved - centre).norm(dim=1)).nan_to_num(1, 1).clamp_min(1)
    far = _within(model, (target - start).abs() * growth).where(~scales, start)
    design = (_each_at(model, noise.median, far) - centre) / (far - start)[:, None]
    columns = (~scales).nonzero()[:, 0]
    form = Linear(columns, start[columns], centre, design[columns], spread, None)
    if not form.holds(model, _scattered(model).where(~scales, start), slack=0):
        raise Unsupported("It is not linear in its parameters.")
    if not scales.any():
        return form
    column = int(scales.nonzero())
    factor = float(stretched[column].norm() / spread.norm())
    return _with_scale(model, form, column, float(target[column]), factor)


def _with_scale(model: Model, form: Linear, column: int, value: float, factor: float) -> Linear:
    """The form whose noise grows by `factor` when the parameter in `column` moves to `value`."""
    name, start = model.names[column], float(model.space.start[column])
    positive, rise = bool(model.space.lower[column] >= 0), math.log(factor) if factor > 0 else math.nan
    scales = [Scale(column, start, rise / math.log(value / start), power=True)] if positive else []
    for scale in [*scales, Scale(column, start, rise / (value - start), power=False)]:
        if (scaled := replace(form, scale=scale)).holds(model, _scattered(model), slack=0):
            return scaled
    if not positive:
        raise Unsupported(f"The size of its noise depends on {name}, which has no lower bound of 0.")
    raise Unsupported(
        f"{name} does not simply multiply all of its noise, as a deviation or a variance would."
    )


def _within(model: Model, steps: Tensor) -> Tensor:
    """The start, moved by at most `steps` (p,) towards whichever bound leaves more room."""
    space = model.space
    above, below = space.upper - space.start, space.start - space.lower
    return space.start + torch.where(above >= below, steps.minimum(above / 2), -steps.minimum(below / 2))


def _each_at(model: Model, z: Tensor, target: Tensor) -> Tensor:
    """(p, m): the data at the start, but for each parameter in turn at its `target`."""
    start, function = model.space.start[None], model.at_noise(z[None])
    return at_each_moved(function, start, target[None], columns_together(start, model.size))[0]


def _scattered(model: Model) -> Tensor:
    shifts = torch.from_numpy(stream(0, "linear points").standard_normal((TRIED, len(model.names))))
    widths = torch.linspace(*WIDTHS, TRIED, dtype=torch.float64)[:, None]
    return model.space.perturb(model.space.start.expand_as(shifts), widths * shifts)
