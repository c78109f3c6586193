"""Whether data are unlike the simulations: their distance from those that have much the same estimate."""

import math

import torch
from torch import Tensor

NEIGHBOURS = 200  # enough for the covariance of some thirty statistics
REFERENCE = 1000  # nearby simulations whose largest distance is the threshold: a test at about 1 in 1,000
RIDGE = 0.03  # the share added to each variance, so that an exact relation among neighbours cannot dominate
FLOOR = 1e-3  # a variance in robust units, for a statistic that is the same in all neighbours
MOST_STATISTICS = 64  # more are thinned evenly, as the neighbours are too few for a larger covariance
AT_ONCE = 250  # data sets; their neighbours then fill a few megabytes


class NoveltyTest:
    """Holds simulations, as their `estimates` (N, p) and their summary `statistics` (N, F)."""

    def __init__(self, estimates: Tensor, statistics: Tensor) -> None:
        self.picked = slice(None, None, math.ceil(statistics.shape[1] / MOST_STATISTICS))
        self.estimates, self.statistics = estimates, statistics[:, self.picked]
        self.simulated_distances = self._distances(estimates, statistics)

    def novelty(self, estimates: Tensor, statistics: Tensor) -> Tensor:
        """(D,): each data set's distance, over the largest among the simulations around it."""
        count = min(REFERENCE, len(self.estimates))
        neighbours = (self._nearest(part, count) for part in estimates.split(AT_ONCE))
        thresholds = [self.simulated_distances[rows].amax(1) for rows in neighbours]
        return self._distances(estimates, statistics) / torch.cat(thresholds).clamp(min=1.0)

    def _distances(self, estimates: Tensor, statistics: Tensor) -> Tensor:
        """Mahalanobis distances from the neighbours, without the nearest, which may be the data set."""
        distances, count = [], min(NEIGHBOURS, len(self.estimates) // 2)
        picked = statistics[:, self.picked].double()
        for estimate, values in zip(estimates.split(AT_ONCE), picked.split(AT_ONCE), strict=True):
            near = self.statistics[self._nearest(estimate, count + 1)[:, 1:]].double()
            centre = near.mean(1, keepdim=True)
            covariance = (near - centre).mT @ (near - centre) / count
            covariance += (RIDGE * covariance.diagonal(0, 1, 2) + FLOOR).diag_embed()
            offset = values[:, None] - centre
            distances.append((offset @ torch.linalg.solve(covariance, offset.mT))[:, 0, 0].sqrt())
        return torch.cat(distances)

    def _nearest(self, estimates: Tensor, count: int) -> Tensor:
        return torch.cdist(estimates, self.estimates).topk(count, largest=False).indices
