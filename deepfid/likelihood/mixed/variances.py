"""The variance components g, in which the data's covariance is linear, as functions of the parameters.

They are the entries of each term's covariance G, and last sigma^2. Each is a product of three factors:
sd_a * sd_b * cor_ab, with 1 for a factor that it lacks.
"""

import itertools

import torch
from torch import Tensor

from deepfid.formula.curve import CurveModel
from deepfid.numerics.small_matrices import cholesky, product

# Added to the diagonal of G, relatively and absolutely, so that it has a root on the parameters' bounds.
RIDGE, LEAST_VARIANCE = 1e-14, 1e-200


class Variances:
    """Values have the batch last. `sigma` names the noise's scale, unless that is known."""

    def __init__(self, model: CurveModel, sigma: str | None) -> None:
        self.pairs: list[tuple[int, int, int]] = []  # of each component of G: its term, row and column
        self.tables: list[Tensor] = []  # for each term, (e, e): the component at each entry
        factors: list[tuple[str | None, ...]] = []
        for number, term in enumerate(model.data.terms):
            names, table = term.parameters, torch.zeros([len(term.parameters)] * 2, dtype=torch.long)
            for a, b in itertools.combinations_with_replacement(range(len(names)), 2):
                table[a, b] = table[b, a] = len(self.pairs)
                self.pairs.append((number, a, b))
                correlation = None if a == b else term.correlation(names[a], names[b])
                factors.append((term.spread(names[a]), term.spread(names[b]), correlation))
            self.tables.append(table)
        factors.append((sigma, sigma, None))
        used = list(dict.fromkeys(itertools.chain(*factors)))
        free = [name for name in model.names if name in used]
        known = [name for name in used if name not in free]
        self.columns = [model.names.index(name) for name in free]
        values = [1.0 if name is None else model.parameters[name].start for name in known]
        self.known = torch.tensor(values, dtype=torch.float64)[:, None]
        order = [*model.names, *known]
        places = torch.tensor([[order.index(name) for name in three] for three in factors]).T
        self.places = places.flatten()
        # (3, J, P): whether each factor of each component is each of the free parameters.
        self.is_factor = (places[..., None] == torch.tensor(self.columns)).double()
        others = self.is_factor.roll(1, 0)[..., None] * self.is_factor.roll(2, 0)[..., None, :]
        self._others = (others + others.mT).flatten(0, 1).flatten(1).T
        # Entries off the diagonal that are within these shares of it keep a matrix positive semidefinite.
        partners = max(max(map(len, self.tables)) - 1, 1)
        self._shares = torch.eye(len(free), dtype=torch.float64).clamp_min(1 / partners)[..., None]

    def __call__(self, theta: Tensor) -> Tensor:
        """g (J, N), at theta (N, p). NaN where three or more correlations contradict each other."""
        variances = self._factors(theta).prod(0)
        for table in self.tables:
            if len(table) > 2:
                variances = variances + 0 * _root(variances[table])[-1, -1]
        return variances

    def roots(self, variances: Tensor) -> list[Tensor]:
        """For each term, the lower triangular L (e, e, N) with L L' = G / sigma^2."""
        return [_root(variances[table] / variances[-1]) for table in self.tables]

    def jacobian(self, theta: Tensor) -> Tensor:
        """(J, P, N): of the components in the P parameters that they depend on."""
        factors = self._factors(theta)
        return self.is_factor.permute(1, 2, 0) @ (factors.roll(1, 0) * factors.roll(2, 0)).transpose(0, 1)

    def root_jacobians(self, theta: Tensor) -> list[Tensor]:
        """For each term, (e, e, P, N): the derivatives of the Cholesky root of G."""
        variances, jacobian, jacobians = self(theta), self.jacobian(theta), []
        for table in self.tables:
            root, change = _root(variances[table]), jacobian[table]
            result = torch.zeros_like(change)
            for b, a in itertools.combinations_with_replacement(range(len(table)), 2):
                # The entry (a, b) of dG = dL L' + L dL' holds one entry of dL that is not yet known.
                known = (result[a] * root[b, :, None] + root[a, :, None] * result[b]).sum(0)
                result[a, b] = (change[a, b] - known) / (root[b, b] * (2 if a == b else 1))
            jacobians.append(result)
        return jacobians

    def log_sigma_gradient(self, theta: Tensor) -> Tensor:
        """(P, N)."""
        return self.is_factor[0, -1, :, None] / self._factors(theta)[0, -1]

    def curvature(self, theta: Tensor, score: Tensor) -> Tensor:
        """(P, P, N): the components' own Hessians, each times its score (J, N)."""
        weighted = (self._factors(theta) * score).flatten(0, 1)
        return (self._others @ weighted).view(len(self.columns), len(self.columns), len(theta))

    def chained(self, theta: Tensor, score: Tensor, information: Tensor) -> tuple[Tensor, Tensor]:
        """The score (P, N) and an information (P, P, N) in the parameters, from those in the components.

        Fisher's information in a spread vanishes at zero, where only the curvature of g itself is left. For a
        spread that should shrink, adding it sends a step straight to the bound. For one that should grow, the
        term added is the one that makes the step in the spread equal to Fisher's step in its square.
        """
        jacobian = self.jacobian(theta)
        if not self.columns:
            return score[:0], information[:0, :0]
        fisher = product(jacobian.transpose(0, 1), product(information, jacobian))
        curvature = self.curvature(theta, score)
        expected, bend = fisher.diagonal().T, curvature.diagonal().T
        if_growing = ((expected * (expected + 2 * bend)).sqrt() - expected) / 2
        added = (-bend).where(bend < 0, if_growing).sqrt()
        limit = added[:, None] * added * self._shares
        curvature.diagonal().fill_(-torch.inf)
        return (jacobian * score[:, None]).sum(0), fisher.sub_(curvature.clamp_(-limit, limit))

    def _factors(self, theta: Tensor) -> Tensor:
        """(3, J, N)."""
        values = torch.cat([theta.T, self.known.expand(-1, len(theta))])
        return values.index_select(0, self.places).view(3, len(self.pairs) + 1, len(theta))


def _root(covariance: Tensor) -> Tensor:
    identity = torch.eye(len(covariance), dtype=covariance.dtype)[..., None]
    return cholesky(covariance + identity * (RIDGE * covariance + LEAST_VARIANCE))
