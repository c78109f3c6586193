"""The interface of a response distribution. All that is particular to one is an attribute or a method here.

A model gives a family its `values` for each row, such as a mean and a scale. `link` turns them into the
`arguments` in which the log likelihood is nearly quadratic. All functions act element by element.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from deepfid.base.errors import InputError
from deepfid.families.derivatives import Derivatives, automatic_derivatives, cdf_from_tail
from deepfid.families.links import Link
from deepfid.families.special import log_difference, special
from deepfid.families.support import Support

FAR = 1e3  # a scale or a shape this many times its start, which came from the data, has run off
FAR_LOCATION = 700.0  # stands for infinity, as at the logarithm of dose 0
LOG_HALF = -math.log(2)
UNBOUNDED, ABOVE_ZERO = (-math.inf, math.inf), (0.0, math.inf)


class Family(ABC):
    """The defaults are those of continuous noise that adds to the curve."""

    name = ""  # as users write it
    aliases: tuple[str, ...] = ()
    support = Support.ANY
    parameter: str | None = "sigma"  # the name of the second value, if that is estimated
    has_trials = False  # whether the second value is a known number of trials, of which x is shown as a share
    most_trials = math.inf  # in a row, if its tails are sums over them
    grades: tuple[str, ...] = ()  # the labels that x numbers from 0, if it is a grade
    cuts: tuple[str, ...] = ()  # the parameters that part those grades, which are its values after the curve
    cut_link = ""  # the scale of those cuts. The curve is a shift on it, and has no zero of its own
    is_lifetime = False  # whether its data are often censored, and drawn as survival curves
    ends_at_limit = False  # whether a limit of no stated side ends a life test, however few fail before it
    overdispersion_remedy = ""  # for residuals that are too large, where no parameter can take that up

    # Whether `generate` is a smooth torch function, so that the generator's own density serves exact data.
    differentiable = False
    rising = True  # whether x rises with z
    has_edge = False  # whether the support depends on the arguments
    has_kink = False  # whether the log density's derivative in the location jumps
    density_cost = 1.0  # of an exact row's derivatives, beside a normal one's
    tail_cost = 1.0  # of a censored row, beside a normal one: more if its tails are incomplete functions
    is_gaussian = False  # whether x is normal, with the location as its mean
    has_normal_scores = False  # whether `noise_of` gives the normal score of x
    links_rows = False  # whether it is the law of each row given earlier ones
    has_coupled_arguments = False  # whether the mixed second derivatives are too large to be left out

    # As noise about a curve, which is the first value.
    words = ""  # for the report; empty for a family that serves only one column
    curve_link: Link | None = None
    curve_words = "above 0"  # what a curve with a link must be
    curve_caveat = ""  # for a table of means, where the curve is not the mean of the response
    is_least_squares = False  # whether least squares gives the maximum likelihood
    is_additive = False  # whether x is the curve plus a scale times noise
    scales_with_curve = False  # whether the scale is multiplied by the size of the curve
    residual_power = 2  # of the absolute residuals whose sum best compares two fits
    takes_df = False
    sums_unlike_rows = False  # whether a sum of counts with different means is in the family

    # For one column: the usual parameters and their bounds. Empty for a family that serves only curves.
    column_parameters: tuple[str, ...] = ()
    column_bounds: tuple[tuple[float, float], ...] = ()

    @property
    def discrete(self) -> bool:
        return self.support.discrete

    @property
    def inverse_link(self) -> str | None:
        """The function, as a formula names it, from the location to the first value."""
        return None if self.curve_link is None else self.curve_link.inverse

    @property
    def takes_scale(self) -> bool:
        """Whether a known number, a column or a formula may stand for its parameter."""
        return self.parameter == "sigma"

    def with_df(self, df: float) -> "Family":
        """The same family with other degrees of freedom, if it `takes_df`."""
        raise NotImplementedError

    def with_grades(self, grades: Sequence[str] | None, link: str | None) -> "Family":
        """The same family with other `grades` or another link, if it has grades."""
        return self

    def without_spread(self) -> "Family | None":
        """The simpler family that is left when `parameter` is 0, if it may be."""
        return None

    # The distribution.

    def noise(self, size: int) -> Distribution:
        """The distribution of z, for `size` rows."""
        zero = torch.zeros(size, dtype=torch.float64)
        return Normal(zero, zero + 1)

    @abstractmethod
    def generate(self, z: Tensor, *values: Tensor) -> Tensor:
        """x = f(z, values), which is monotone in z."""

    def outlasted(self, log_survival: Tensor, *values: Tensor) -> Tensor:
        """The x with this log P(X > x). A lifetime whose noise is not normal needs its own."""
        return self.generate(-special("ndtri_exp", log_survival), *values)

    def noise_of(self, x: Tensor, *arguments: Tensor) -> Tensor:
        """The z that gives x, for a differentiable family."""
        raise NotImplementedError

    def log_stretch(self, x: Tensor, z: Tensor, *arguments: Tensor) -> Tensor:
        """log |dx/dz|, for a differentiable family."""
        raise NotImplementedError

    @abstractmethod
    def link(self, *values: Tensor) -> tuple[Tensor, ...]:
        """The arguments: a location first, then any others. NaN for impossible values."""

    def location_error(self, *arguments: Tensor) -> Tensor:
        """About the standard error of the location from one observation, of a continuous family."""
        raise NotImplementedError

    @abstractmethod
    def log_density(self, x: Tensor, *arguments: Tensor) -> Tensor:
        """For a discrete family, the log probability."""

    @abstractmethod
    def log_cdf(self, x: Tensor, *arguments: Tensor) -> Tensor:
        """log P(X <= x)"""

    @abstractmethod
    def log_sf(self, x: Tensor, *arguments: Tensor) -> Tensor:
        """log P(X > x)"""

    def log_between(self, lower: Tensor, upper: Tensor, *arguments: Tensor) -> Tensor:
        """log P(lower < X <= upper)"""
        in_lower_tail = self.log_cdf(lower, *arguments) < LOG_HALF
        return log_difference(self.log_cdf, self.log_sf, in_lower_tail, lower, upper, *arguments)

    def finite_location(self, location: Tensor) -> Tensor:
        """A location on the scale of the link, kept where the other methods can take it."""
        return location.clamp(-FAR_LOCATION, FAR_LOCATION)

    def usual_range(self, start: float) -> tuple[float, float]:
        """Of the second value, a scale or a shape. Beyond it, data would be all alike or would overflow."""
        return start / FAR, start * FAR

    def before(self, x: Tensor) -> Tensor:
        """The value up to which the CDF stops short of x."""
        return x - 1 if self.discrete else x

    def support_ends(self, *arguments: Tensor) -> tuple[Tensor | float, Tensor | float]:
        """A range that reaches one of these is open on that side."""
        return self.support.ends

    def moments(self, *arguments: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance, of a discrete family."""
        raise NotImplementedError

    def values_of_sum(self, *values: Tensor) -> list[Tensor]:
        """The values (..., 1) for the sum of replicates with `values` (..., k), of a discrete family."""
        if max(value.shape[-1] for value in values) > 1:
            raise InputError("Replicates of this noise have no sum of the same kind.", "Read each alone.")
        return list(values)

    # Derivatives in the arguments. Autograd gives them, unless a family has closed forms, which are faster.
    # Closed forms may leave out last arguments that are always known. They too must be differentiable.

    def density_derivatives(self, x: Tensor, *arguments: Tensor) -> Derivatives:
        """Of the log density, which may lack a term in x alone."""
        return automatic_derivatives(self.log_density, x, *arguments)

    def cdf_derivatives(self, x: Tensor, *arguments: Tensor) -> Derivatives:
        """Of P(X <= x), in units of exp(log). They come from the smaller tail, which keeps its digits."""
        upper = self.log_cdf(x, *arguments) > LOG_HALF

        def log_tail(*inputs: Tensor) -> Tensor:
            return self.log_sf(*inputs).where(upper, self.log_cdf(*inputs))

        return cdf_from_tail(automatic_derivatives(log_tail, x, *arguments), upper)

    def quantile_gradient(self, x: Tensor, *arguments: Tensor) -> Sequence[Tensor]:
        """The derivatives of x at fixed noise, -dF / f. For a count, F is halfway between x - 1 and x."""
        cdf = self.cdf_derivatives(x, *arguments)
        rate = -(cdf.log - self.log_density(x, *arguments)).exp()
        if not self.discrete:
            return [rate * part for part in cdf.first]
        scores = self.density_derivatives(x, *arguments).first
        return [rate * part + score / 2 for part, score in zip(cdf.first, scores, strict=True)]

    def carried(self, changes: Tensor, *arguments: Tensor) -> Tensor:
        """Changes of x (..., m) at fixed earlier rows, with those that they cause in later rows added."""
        return changes

    def censored_derivatives(self, lower: Tensor, upper: Tensor, *arguments: Tensor) -> Derivatives | None:
        """A short cut for the log likelihood of rows between these ends, where there is one."""
        return None

    # As noise about a curve.

    def allows(self, curve: Tensor) -> Tensor:
        """Where the curve has a value that this family can take."""
        return curve.isfinite()

    def stand_ins(self, shown: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Responses and weights for least squares before there is a curve. `known` are scales or trials."""
        return shown, (known.min() / known) ** 2

    def parameter_start(self, curve: Tensor, shown: Tensor) -> float:
        """A start for `parameter`, from the residuals about the curve at its start."""
        return residual_spread(curve, shown)

    # For one column.

    def column_values(self, *parameters: Tensor) -> Sequence[Tensor]:
        """The values, from `column_parameters`."""
        return parameters

    def column_stand_ins(self, shown: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        """The data, moved inside the support if a limit or a rounded value lies on its end."""
        return shown

    def column_start(self, x: np.ndarray) -> Sequence[float]:
        """Starts for `column_parameters`, from the stand-ins."""
        raise NotImplementedError

    def least_starts(self, x: np.ndarray, starts: Mapping[str, float]) -> dict[str, float]:
        """Where the support moves with the parameters, the least starts that keep the data inside it."""
        return {}

    def regular_ranges(self, rows: int, free: Sequence[str]) -> dict[str, tuple[float, float]]:
        """Outside these the likelihood has no maximum. `free` are the `column_parameters` not fixed."""
        return {}


def least_positive(*guesses: float) -> float:
    """The least guess that is finite and above 0, or else 1."""
    return min((guess for guess in guesses if 0 < guess < math.inf), default=1.0)


def root_mean_square(values: Tensor) -> float:
    return values.square().mean().sqrt().item()


def residual_spread(curve: Tensor, shown: Tensor) -> float:
    """The residuals' root mean square, but no more than the data's standard deviation."""
    deviation = torch.std(shown, correction=0).item() if len(shown) else 0.0
    return least_positive(root_mean_square(shown - curve), deviation)
