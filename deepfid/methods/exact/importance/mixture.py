"""The proposal q = sum_k share_k t(centre_k, root_k root_k'), fitted to each data set's weighted points.

Points have shape (D, p, S). The last component is a wide Cauchy with a fixed share, which keeps importance
weights bounded where the fitted components are too narrow (Hesterberg, 1995).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from deepfid.base.seeds import Random
from deepfid.numerics.linalg import diagonal

WIDE_SHARE = 0.07  # the wide component's share, and so the most efficiency that it can cost
WIDE_SCALE = 1.5  # so that it is wider than the fitted components in the bulk too
FREEDOM, FREEDOM_PER_PARAMETER = 3.0, 1.5  # heavy tails are safe, but in many dimensions waste most draws
EMPTY = 1e-9  # a pseudo-weight that keeps a component with no points at its centre, and avoids 0 / 0
LEAST_SHARE = 0.01  # added to each share, so that no component dies out
SPLIT_SPREAD = 1.5  # centres span the logits -3 to 3: from the 5% to the 95% point
SPLIT_SCALE = 0.7  # a new component's width over that of the whole: narrower, but still overlapping


@dataclass(frozen=True)
class Mixture:
    shares: Tensor  # (D, K)
    centres: Tensor  # (D, K, p)
    roots: Tensor  # (D, K, p, p), lower triangular

    @classmethod
    def standard(cls, datasets: int, size: int) -> "Mixture":
        eye = torch.eye(size, dtype=torch.float64).expand(datasets, 1, -1, -1)
        centre = eye.new_zeros(datasets, size)
        return cls._with_wide(eye.new_ones(datasets, 1), centre[:, None], eye, centre, eye[:, 0])

    def only(self, rows: Tensor) -> "Mixture":
        return Mixture(self.shares[rows], self.centres[rows], self.roots[rows])

    def put(self, rows: Tensor, other: "Mixture") -> "Mixture":
        """A copy in which these data sets have the mixtures of `other`."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Mixture(*(mine.index_copy(0, rows, theirs) for mine, theirs in pairs))

    @property
    def freedoms(self) -> Tensor:
        count, size = self.centres.shape[1:]
        fitted = FREEDOM + FREEDOM_PER_PARAMETER * size
        return torch.tensor([fitted] * (count - 1) + [1.0], dtype=torch.float64)

    def sample(self, count: int, rng: Random) -> Tensor:
        datasets, components, size = self.centres.shape
        edges = self.shares.cumsum(1)[:, :-1].contiguous()
        chosen = torch.searchsorted(edges, torch.from_numpy(rng.random((datasets, count))))
        halves = (self.freedoms / 2)[chosen]
        stretch = (halves / torch.from_numpy(rng.standard_gamma(halves.numpy()))).sqrt_()
        steps = torch.from_numpy(rng.standard_normal((datasets, size, count))).mul_(stretch[:, None])
        points = steps
        for component in range(components):
            moved = torch.baddbmm(self.centres[:, component, :, None], self.roots[:, component], steps)
            points = moved.where(chosen[:, None] == component, points) if component else moved
        return points

    def log_prob(self, points: Tensor) -> Tensor:
        return self._log_components(points)[0].logsumexp(1)

    def refit(self, points: Tensor, weights: Tensor, rounds: int) -> "Mixture":
        """Weighted EM steps. `weights` (D, S) sum to one."""
        mixture, size = self, points.shape[1]
        effective = 1 / weights.square().sum(1, keepdim=True)
        points = points.where(weights[:, None] > 0, 0.0)
        for _ in range(rounds):
            log_components, distances = mixture._log_components(points)
            responsibilities = log_components[:, :-1].softmax(1) * weights[:, None]
            shares = responsibilities.sum(2)
            # Distant points count for less, so that a tail with no variance cannot blow up the fit.
            freedom = mixture.freedoms[0]
            robust = responsibilities * (freedom + size) / (freedom + distances[:, :-1])
            old_centres, old_roots = mixture.centres[:, :-1], mixture.roots[:, :-1]
            total = robust.sum(2, keepdim=True) + EMPTY
            centres = (robust @ points.mT + EMPTY * old_centres) / total
            centred = points[:, None] - centres[..., None]
            scatter = (centred * robust[:, :, None]) @ centred.mT / total[..., None]
            # With few effective points a component keeps more of its shape.
            trust = (shares * effective / (shares * effective + size + 1))[..., None, None]
            roots = _root(trust * scatter + (1 - trust) * old_roots @ old_roots.mT, old_roots)
            shares = (shares + LEAST_SHARE) / (shares + LEAST_SHARE).sum(1, keepdim=True)
            mixture = self._with_wide(shares, centres, roots, *_overall(shares, centres, roots))
        return mixture

    def split(self, points: Tensor, weights: Tensor, count: int) -> "Mixture":
        """`count` narrower components, centred on points that are spread along the sample's longest axis."""
        centre, root = self.centres[:, -1], self.roots[:, -1] / WIDE_SCALE
        axis = torch.linalg.svd(root).U[:, None, :, 0]
        order = (axis @ points.nan_to_num(0, 0, 0))[:, 0].argsort(1)
        logits = torch.linspace(-2, 2, count, dtype=torch.float64) * SPLIT_SPREAD
        levels = logits.sigmoid().expand(len(points), -1).contiguous()
        cumulative = weights.gather(1, order).cumsum(1)
        positions = torch.searchsorted(cumulative, levels).clamp(max=order.shape[1] - 1)
        centres = points.gather(2, order.gather(1, positions)[:, None].expand(-1, points.shape[1], -1)).mT
        roots = SPLIT_SCALE * root[:, None].expand(-1, count, -1, -1)
        shares = torch.full_like(levels, 1 / count)
        return self._with_wide(shares, centres.nan_to_num(0, 0, 0), roots, centre, root)

    def scaled(self, factor: float) -> "Mixture":
        return Mixture(self.shares, self.centres, self.roots * factor)

    @classmethod
    def _with_wide(
        cls, shares: Tensor, centres: Tensor, roots: Tensor, centre: Tensor, root: Tensor
    ) -> "Mixture":
        return cls(
            torch.cat([(1 - WIDE_SHARE) * shares, torch.full_like(shares[:, :1], WIDE_SHARE)], 1),
            torch.cat([centres, centre[:, None]], 1),
            torch.cat([roots, WIDE_SCALE * root[:, None]], 1),
        )

    def _log_components(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Each component's share times its density, as a log, and its squared distance; both (D, K, S)."""
        size, freedom = points.shape[1], self.freedoms
        inverse = torch.linalg.solve_triangular(self.roots, torch.eye(size, dtype=torch.float64), upper=False)
        offsets = -(inverse @ self.centres[..., None]).flatten(1, 2)
        white = torch.baddbmm(offsets, inverse.flatten(1, 2), points)
        distances = white.square_().unflatten(1, (len(freedom), size)).sum(2)
        power = (freedom + size) / 2
        constant = power.lgamma() - (freedom / 2).lgamma() - size / 2 * (math.pi * freedom).log()
        constant = constant + self.shares.log() - diagonal(self.roots).log().sum(2)
        tails = (distances / freedom[:, None]).add_(1).log_()
        return tails.mul_(-power[:, None]).add_(constant[..., None]), distances


def _overall(shares: Tensor, centres: Tensor, roots: Tensor) -> tuple[Tensor, Tensor]:
    """The centre and the Cholesky factor of the scatter of all components together."""
    if shares.shape[1] == 1:
        return centres[:, 0], roots[:, 0]
    centre = (shares[..., None] * centres).sum(1)
    apart = (centres - centre[:, None])[..., None]
    scatter = (shares[..., None, None] * (roots @ roots.mT + apart @ apart.mT)).sum(1)
    return centre, _root(scatter, roots[:, 0])


def _root(scatter: Tensor, fallback: Tensor) -> Tensor:
    root, failed = torch.linalg.cholesky_ex(scatter)
    return root.where(((failed == 0) & root.sum((-1, -2)).isfinite())[..., None, None], fallback)
