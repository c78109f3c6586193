"""The profile of one quantity for one data set: the best fit, and its root r, at a grid of trial values.

The grid starts at the fiducial draws' quantiles. It grows outwards until r is past any that simulation gives,
or the quantity can go no further, and is refined until r is a straight line between its points.
"""

import math

import torch
from torch import Tensor

from deepfid.intervals.observed import Observed
from deepfid.intervals.refitting import SAME_FIT, beyond_infinity
from deepfid.intervals.roots import signed_root
from deepfid.likelihood.maximum import REACH, Constraint, Maximum, inverse_root, project
from deepfid.numerics.linalg import dot

FIRST_SCORES = (-9.0, -2.5, -1.6, -0.8, 0.0, 0.8, 1.6, 2.5, 9.0)  # the outer two are the extreme draws
ROUNDS = 40  # of growing and refining; about six are usual, and fifteen reach infinity
ROOT_STEP = 0.2  # between neighbours, so that interpolation errs by far less than the simulation
SPLIT = 4  # the most parts into which one round cuts a gap
# Outwards, in standard errors. The first three are under 1, so as to near a pole and not leap it.
STRIDES = (0.15, 0.4, 0.85, 2.0)
LONGER, SHORTER = 3.0, 0.03  # factors on the stride, after a round with headway and after one without
FAR = 1e4  # in widths of the draws: an end beyond this counts as infinite
CLOSE = 1e-4  # in widths: values nearer than this are not told apart
WIDEST = 0.7  # a gap in asinh(distance / width), where r flattens out but its shape still matters


class Profile:
    """`values` (J,) rise, and `fits` and `roots` have a row for each. `limits` are the ends of the range."""

    def __init__(self, observed: Observed, which: int) -> None:
        self.observed, self.which, self.mle = observed, which, observed.mle
        self.name = observed.quantities.names[which]
        self.limits = list(observed.quantities.bounds(which))
        draws = observed.draws[0]
        values, order = observed.quantities.table(draws, which + 1)[:, which].sort()
        order, values = order[values.isfinite()], values[values.isfinite()]
        ranks = (torch.special.ndtr(torch.tensor(FIRST_SCORES)) * (len(order) - 1)).round().long()
        self.centre = float(values[len(values) // 2])
        deviation = float(values[ranks[-4]] - values[ranks[3]]) / 1.6  # between the scores -0.8 and 0.8
        self.width = deviation or float(values[-1] - values[0]) or 1.0
        self.values, self.fits = self._at(self.mle.theta), self.mle
        # For each side, the share of a stride that is tried next. Zero once that side has ended.
        self.shares = [1.0, 1.0]
        self._add(draws[order[ranks]], values[ranks])

    @property
    def roots(self) -> Tensor:
        return signed_root(self.constraint(self.values), self.fits, self.mle)

    @property
    def estimate(self) -> float:
        return float(self._at(self.mle.theta))

    def constraint(self, values: Tensor) -> Constraint:
        return Constraint(self.observed.quantities, torch.full(values.shape, self.which), values)

    def standard_error_at(self, theta: Tensor) -> Tensor:
        return self.observed.standard_error_at(torch.zeros(len(theta), dtype=torch.long), theta)

    def grow(self, reach: tuple[float, float]) -> None:
        """Add trial values until |r| passes `reach` on the lower side and on the upper."""
        for _ in range(ROUNDS):
            ends, sizes = self.values[[0, -1]].clone(), self.roots.abs()
            sides = [side for side in (0, 1) if self.shares[side] and sizes[-side] < reach[side]]
            starts, values = zip(self._between(sizes, max(reach)), *map(self._beyond, sides), strict=True)
            if not sides and not len(values[0]):
                return
            self._add(torch.cat(starts), torch.cat(values))
            for side in sides:
                self._judge(side, float((self.values[-side] - ends[side]).abs()))

    def _at(self, theta: Tensor) -> Tensor:
        return self.observed.quantities(theta, torch.full((len(theta),), self.which))

    def _add(self, starts: Tensor, values: Tensor) -> None:
        usable = (starts.isfinite().all(1) & values.isfinite()).nonzero()[:, 0]
        if not len(usable):
            return
        new = self.observed.constrained(0 * usable, self.constraint(values[usable]), starts[usable])
        values = torch.cat([self.values, values[usable]])
        fits = Maximum.joined([self.fits, new])
        best = fits.log.argsort(descending=True, stable=True)
        self.mle = self.mle.or_better(0 * best[:1], fits.only(best[:1]))
        # Of several fits at one value, the highest stays.
        order = best[(fits.log + values)[best].isfinite()]
        order = order[values[order].argsort(stable=True)]
        order = order[torch.cat([torch.tensor([True]), values[order].diff() > 0])]
        self.values, self.fits = values[order], fits.only(order)

    def _between(self, sizes: Tensor, reach: float) -> tuple[Tensor, Tensor]:
        """Starts and trial values that refine each wide gap.

        A value is reached from both of its neighbours, and each neighbour from the other, since the two may
        lie on different ridges of the likelihood.
        """
        places = ((self.values - self.centre) / self.width).asinh()
        parts = (sizes.diff().abs() / ROOT_STEP).maximum(places.diff() / WIDEST).ceil().clamp(max=SPLIT)
        wanted = (parts > 1) & (sizes[1:].minimum(sizes[:-1]) < reach) & (places.diff() > 10 * CLOSE)
        sources, targets = [], []
        for gap in wanted.nonzero()[:, 0].tolist():
            even = torch.linspace(places[gap], places[gap + 1], int(parts[gap]) + 1, dtype=places.dtype)
            inner = (self.centre + self.width * even[1:-1].sinh()).tolist()
            sources += [gap] * (len(inner) + 1) + [gap + 1] * (len(inner) + 1)
            targets += [*inner, float(self.values[gap + 1]), *inner, float(self.values[gap])]
        fits = self.fits.only(torch.tensor(sources, dtype=torch.long))
        values, standard_error = self.values.new_tensor(targets), self.standard_error_at(fits.theta)
        space = self.observed.space
        return project(self.constraint(values), fits.theta, fits.information, standard_error, space), values

    def _beyond(self, side: int) -> tuple[Tensor, Tensor]:
        """Starts further along the path of best fits, and their values, for as long as these go outwards."""
        last, value, sign = self.fits.only(torch.tensor([-side])), self.values[[-side]], 2 * side - 1
        standard_error, space = self.standard_error_at(last.theta), self.observed.space
        gradient = self.constraint(value).gradient(last.theta, standard_error)
        root = inverse_root(last.information, standard_error)
        # The path's tangent is the inverse information times the quantity's gradient.
        along = dot(root, dot(root.mT, gradient[:, None])[:, None])
        variance = dot(along, gradient)
        stride = self.shares[side] * variance.sqrt().minimum(self.width + (value - self.centre).abs())
        steps = sign * value.new_tensor(STRIDES)[:, None] * along * stride / variance
        starts = last.theta + steps.clamp(*(REACH * (end - last.theta) for end in (space.lower, space.upper)))
        values = self._at(starts)
        outwards = (sign * torch.cat([value, values]).diff() > 0).cumprod(0).bool()
        return starts[outwards], values[outwards]

    def _judge(self, side: int, advance: float) -> None:
        """Shorten the strides of a side that made no headway, and end one that can make none."""
        value = float(self.values[-side])
        factor = LONGER if advance > CLOSE * self.width else SHORTER
        self.shares[side] = min(self.shares[side] * factor, 1.0)
        if abs(value - self.centre) > FAR * self.width:
            self.shares[side] = 0.0
            self._come_round(side)
        elif self.shares[side] < CLOSE:
            self.shares[side] = 0.0
            if math.isinf(self.limits[side]) and self.which >= self.fits.theta.shape[1]:
                self.limits[side] = _roundest(value, value + (2 * side - 1) * 30 * CLOSE * self.width)

    def _come_round(self, side: int) -> None:
        """Follow fits that run off at negative values round to the positive ones, which a user may well mean.

        The other way round they are not followed: a piece at negative values would only hide a lower end.
        """
        last = self.fits.only(torch.tensor([-side]))
        theta = beyond_infinity(last.theta, self.mle.theta)
        if (theta > last.theta).any() and (theta >= last.theta).all() and self.observed.space.contains(theta):
            there = self.observed.likelihood.expand(self.observed.data, theta, self.standard_error_at(theta))
            if (there.log - last.log).abs() < SAME_FIT:
                self._add(theta, self._at(theta))


def _roundest(near: float, far: float) -> float:
    """The number with the fewest digits between two: a range that is seen to end at 0.00003 ends at 0."""
    first = -math.floor(math.log10(max(abs(near), abs(far)))) - 2
    rounded = (round((near + far) / 2, digits) + 0.0 for digits in range(first, first + 20))
    return next((value for value in rounded if min(near, far) <= value <= max(near, far)), far)
