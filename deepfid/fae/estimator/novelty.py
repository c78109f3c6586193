"""Whether data are unlike the simulations: their distance from those that have much the same estimate."""

import torch
from torch import Tensor

NEIGHBOURS = 200  # enough for the covariance of some thirty figures
REFERENCE = 1000  # nearby simulations, judged as the data are; the furthest is a test at about 1 in 1,000
RIDGE = 0.03  # of each figure's variance, so that no exact relation among the neighbours decides alone
FLOOR = 1e-3  # in the figures' own robust units, for one that all neighbours share
MOST_FIGURES = 64  # evenly picked, where a dense network reads more: the neighbours cannot judge them all
AT_ONCE = 250  # data sets; their neighbours then fill a few megabytes


class Known:
    """Simulations, by their estimates `places` (N, p) and their `figures` (N, F)."""

    def __init__(self, places: Tensor, figures: Tensor) -> None:
        self.picked = slice(None, None, -(-figures.shape[1] // MOST_FIGURES))
        self.places, self.figures = places, figures[:, self.picked]
        self.usual = self._distances(places, figures)

    def novelty(self, places: Tensor, figures: Tensor) -> Tensor:
        """(D,): each data set's distance, over the largest among the simulations around it."""
        count = min(REFERENCE, len(self.places))
        usual = [self.usual[self._nearest(part, count)].amax(1) for part in places.split(AT_ONCE)]
        return self._distances(places, figures) / torch.cat(usual).clamp(min=1.0)

    def _distances(self, places: Tensor, figures: Tensor) -> Tensor:
        """Mahalanobis's, from the neighbours. The nearest is left out, as it may be the data set itself."""
        found, count = [], min(NEIGHBOURS, len(self.places) // 2)
        for place, own in zip(
            places.split(AT_ONCE), figures[:, self.picked].double().split(AT_ONCE), strict=True
        ):
            near = self.figures[self._nearest(place, count + 1)[:, 1:]].double()
            centre = near.mean(1, keepdim=True)
            covariance = (near - centre).mT @ (near - centre) / count
            covariance += (RIDGE * covariance.diagonal(0, 1, 2) + FLOOR).diag_embed()
            offset = own[:, None] - centre
            found.append((offset @ torch.linalg.solve(covariance, offset.mT))[:, 0, 0].sqrt())
        return torch.cat(found)

    def _nearest(self, places: Tensor, count: int) -> Tensor:
        return torch.cdist(places, self.places).topk(count, largest=False).indices
