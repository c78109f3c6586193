"""Whether data are unlike the simulations: their distance from those that have much the same estimate."""

import torch
from torch import Tensor

NEIGHBOURS = 200  # enough for the covariance of some thirty figures
REFERENCE = 1000  # simulations that are judged as the data are; the furthest is a test at about 1 in 1,000
RIDGE = 0.03  # of each figure's variance, so that no exact relation among the neighbours decides alone
FLOOR = 1e-3  # in the figures' own robust units, for one that all neighbours share
AT_ONCE = 250  # data sets; their neighbours then fill a few megabytes


def novelty(places: Tensor, figures: Tensor, known_places: Tensor, known_figures: Tensor) -> Tensor:
    """(D,): the Mahalanobis distance of `figures` (D, F) from those known near the estimates `places` (D, p).

    The very nearest is left out, since it may be the data set itself.
    """
    found, count = [], min(NEIGHBOURS, len(known_places) // 2)
    for place, own in zip(places.split(AT_ONCE), figures.double().split(AT_ONCE), strict=True):
        near = known_figures[torch.cdist(place, known_places).topk(count + 1, largest=False).indices[:, 1:]]
        centre = near.double().mean(1, keepdim=True)
        covariance = (near - centre).mT @ (near - centre) / count
        covariance += (RIDGE * covariance.diagonal(0, 1, 2) + FLOOR).diag_embed()
        offset = own[:, None] - centre
        found.append((offset @ torch.linalg.solve(covariance, offset.mT))[:, 0, 0].sqrt())
    return torch.cat(found)


def usual_novelty(places: Tensor, figures: Tensor) -> float:
    """The most that the simulations themselves show."""
    return float(novelty(places[:REFERENCE], figures[:REFERENCE], places, figures).max())
