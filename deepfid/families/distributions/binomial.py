"""Successes in a known number of trials. The values are the chance and the trials."""

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor
from torch.nn.functional import logsigmoid

from deepfid.families.counts import Count
from deepfid.families.derivatives import Derivatives
from deepfid.families.family import FAR_LOCATION
from deepfid.families.incomplete import log_beta_cdf
from deepfid.families.links import LOGIT, log_odds
from deepfid.families.special import normal_cdf, special
from deepfid.families.support import Support


class Binomial(Count):
    name, words, parameter = "binomial", "binomial, with the curve as the chance of a 1", None
    support, has_trials = Support.SUCCESSES, True
    curve_link, curve_words = LOGIT, "a chance from 0 to 1"
    column_parameters, column_bounds = ("p",), ((0.0, 1.0),)
    overdispersion_remedy = (
        "The counts are overdispersed, which betabinomial allows for, as does a random effect for each batch "
        "(--random)."
    )

    def link(self, *values: Tensor) -> tuple[Tensor, ...]:
        chance, trials = values
        return log_odds(chance), trials

    def finite_location(self, location: Tensor) -> Tensor:
        """Any finite log odds will do, and a probit's or a log-log's soon pass 700."""
        return location.nan_to_num(math.nan, FAR_LOCATION, -FAR_LOCATION)

    def moments(self, *arguments: Tensor) -> tuple[Tensor, Tensor]:
        mean = arguments[1] * arguments[0].sigmoid()
        return mean, mean * (-arguments[0]).sigmoid()

    def support_ends(self, *arguments: Tensor) -> tuple[Tensor | float, Tensor | float]:
        return 0.0, arguments[1]

    def generate(self, z: Tensor, *values: Tensor) -> Tensor:
        chance, trials = values
        if not (trials == 1).all():
            return super().generate(z, *values)
        return (normal_cdf(-z) < chance).to(z.dtype).where((chance >= 0) & (chance <= 1), math.nan)

    def log_density(self, x: Tensor, *arguments: Tensor) -> Tensor:
        odds, trials = arguments
        if (trials == 1).all():
            return logsigmoid(odds * (2 * x - 1)).masked_fill_(x > 1, -math.inf)
        log_choices = (trials + 1).lgamma() - (x + 1).lgamma() - (trials - x + 1).lgamma()
        return log_choices + x * logsigmoid(odds) + (trials - x) * logsigmoid(-odds)

    def tail(self, x: Tensor, upper: bool, *arguments: Tensor) -> Tensor:
        odds, rest = arguments[0], arguments[1] - x
        shapes = x + 1, rest.clamp_min(1)
        if upper:
            return special("betainc", *shapes, odds.sigmoid()).masked_fill(rest <= 0, 0.0)
        return special("betainc", *shapes[::-1], (-odds).sigmoid()).masked_fill(rest <= 0, 1.0)

    def log_tail(self, x: Tensor, upper: bool, *arguments: Tensor) -> Tensor:
        odds, rest = arguments[0], arguments[1] - x
        shapes = x + 1, rest.clamp_min(1)
        logs = log_beta_cdf(*shapes, odds) if upper else log_beta_cdf(*shapes[::-1], -odds)
        return logs.masked_fill(rest <= 0, -math.inf)

    def quantile_gradient(self, x: Tensor, *arguments: Tensor) -> Sequence[Tensor]:
        odds, trials = arguments
        return ((x * (-odds).sigmoid() + (trials - x) * odds.sigmoid()) / 2,)

    def density_derivatives(self, x: Tensor, *arguments: Tensor) -> Derivatives:
        odds, trials = arguments
        chance, rest = odds.sigmoid(), (-odds).sigmoid()
        # The larger chance is at least a half, and the log odds give the other's logarithm from it.
        below = odds.masked_fill(odds > 0, 0.0)
        log = trials * chance.where(odds > 0, rest).log() + x * below + (trials - x) * (below - odds)
        return Derivatives(log, [x * rest - (trials - x) * chance], [trials * chance * rest])

    def cdf_derivatives(self, x: Tensor, *arguments: Tensor) -> Derivatives:
        """The CDF falls with the log odds by (trials - x) * chance * P(X = x)."""
        odds, trials = arguments
        log_fall = self.log_density(x, *arguments) + (trials - x).log() + logsigmoid(odds)
        curvature = (x + 1) * (-odds).sigmoid() - (trials - x) * odds.sigmoid()
        return Derivatives(log_fall, [x.new_tensor(-1.0)], [curvature])

    def values_of_sum(self, *values: Tensor) -> list[Tensor]:
        chance, trials = values
        return [chance[..., :1], trials.sum(-1, keepdim=True)]

    def allows(self, curve: Tensor) -> Tensor:
        return (curve >= 0) & (curve <= 1)

    def stand_ins(self, shown: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chances = (shown + 0.5) / (known + 1)
        return chances, known / (chances * (1 - chances))

    def column_stand_ins(self, shown: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        assert trials is not None
        return np.full(len(shown), (shown.sum() + 0.5) / (trials.sum() + 1))

    def column_start(self, x: np.ndarray) -> Sequence[float]:
        return [x.mean()]
