"""A second opinion on a maximum of the likelihood, from the fiducial draws and from unbiased estimates.

An optimiser seeks out any point at which an approximate likelihood is too high. The draws were made without
the optimiser and without the approximation, so a few of them serve as witnesses of where the likelihood lies.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.base.seeds import stream
from deepfid.likelihood.interface import Estimable, Likelihood
from deepfid.numerics.linalg import log_or_nothing

WITNESSES = 16  # draws of each data set that are compared with its maximum
USUAL_RISE = 3.0  # in log likelihood, from the best witness to the maximum; each parameter adds 0.5
ESTIMATES = Budget(400_000, least=20, most=400)  # rows times estimates of an integral over latent noise
SLACK = 2.0  # in log likelihood: for Monte Carlo error, and for a search that stops a little short
OVERSTATED = 2.0  # an approximation that multiplies a rise by more than this has broken down


def accurate_log(likelihood: Likelihood, data: Tensor, theta: Tensor, standard_error: Tensor) -> float:
    """The log likelihood of one data set at theta (p,), up to a constant. An integral is simulated."""
    if not isinstance(likelihood, Estimable) or likelihood.exact:
        return float(likelihood.expand(data[None], theta[None], standard_error[None]).log)
    rng, count = stream(0, "top"), ESTIMATES.items(len(data))
    batches = theta.expand(count, -1).split(likelihood.batch)
    logs = [likelihood.log_estimate(data.expand(len(batch), *data.shape), batch, rng) for batch in batches]
    return float(log_or_nothing(torch.cat(logs)).logsumexp(0)) - math.log(count)


@dataclass(frozen=True)
class Witnesses:
    """A few draws for each of D data sets, from the least likely to the most."""

    likelihood: Likelihood
    data: Tensor
    standard_error: Tensor  # (D, p): a rough standard error
    theta: Tensor  # (D, S, p)
    logs: Tensor  # (D, S)

    @classmethod
    def of(cls, likelihood: Likelihood, data: Tensor, draws: Tensor, standard_error: Tensor) -> "Witnesses":
        theta = draws[:, torch.linspace(0, draws.shape[1] - 1, WITNESSES).long()]
        datasets = torch.arange(len(data)).repeat_interleave(WITNESSES)
        expansion = likelihood.expand(data[datasets], theta.flatten(0, 1), standard_error[datasets])
        logs, order = expansion.log.view(len(data), -1).sort(1)
        return cls(likelihood, data, standard_error, theta.take_along_dim(order[..., None], 1), logs)

    def refute(self, mle: Tensor, log: Tensor) -> Tensor:
        """(D,): which maxima (D, p), of log likelihood `log`, are spurious.

        Where the likelihood is approximate, those at odds with the draws are checked against an accurate one.
        """
        rise, low, high = log - self.logs[:, -1], self.theta.amin(1), self.theta.amax(1)
        far = ((mle < low - (high - low)) | (mle > high + (high - low))).any(1)
        at_odds = far | (rise < -SLACK) | (rise > USUAL_RISE + mle.shape[1] / 2)
        refuted = rise < -SLACK if self.likelihood.exact else torch.zeros_like(at_odds)
        for row in (at_odds & (not self.likelihood.exact)).nonzero()[:, 0].tolist():
            true_rise = self._accurate(row, mle[row]) - self._accurate(row, self.theta[row, -1])
            refuted[row] = not (true_rise > -SLACK and rise[row] < OVERSTATED * (true_rise + SLACK))
        return refuted

    def all_fit_better(self, row: int, theta: Tensor) -> bool:
        """Whether even the least likely witness explains a data set clearly better than theta (p,) does."""
        worst = self.theta[row, self.logs[row].isfinite().long().argmax()]
        return not self._accurate(row, theta) > self._accurate(row, worst) - SLACK

    def _accurate(self, row: int, theta: Tensor) -> float:
        return accurate_log(self.likelihood, self.data[row], theta, self.standard_error[row])
