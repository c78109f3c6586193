"""Small models that are linear in their parameters, and plain rejection for them in NumPy alone.

Each has x = columns(z) @ theta, so the inverse is least squares and the product plays no part in the
reference.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from support import PROBABILITIES
from torch.distributions import Bernoulli, Normal, Uniform

from deepfid import Model, Parameter

DRAWS = 4000
GROUP = [0, 0, 1, 1, 2, 2]


@dataclass(frozen=True, eq=False)
class Linear:
    """x = mu + the sum of each scale times its term. `terms` must serve NumPy and torch alike."""

    terms: Callable
    scales: tuple[str, ...]
    noise: list
    draw: Callable
    observed: tuple[float, ...]

    def model(self, **options):
        def simulate(z, mu, **scales):
            return mu + sum(
                scales[name] * term for name, term in zip(self.scales, self.terms(z), strict=True)
            )

        parameters = {"mu": 0.0} | dict.fromkeys(self.scales, Parameter(1.0, lower=0))
        return Model(simulate, self.noise, parameters, **options)

    def invert(self, x, z):
        terms = np.stack(self.terms(np.asarray(z)), -1)
        columns = np.concatenate([np.ones_like(terms[..., :1]), terms], -1)
        gram = columns.swapaxes(1, 2) @ columns + 1e-12 * np.eye(columns.shape[-1])
        theta = np.linalg.solve(gram, columns.swapaxes(1, 2) @ np.asarray(x)[..., None])
        return theta[..., 0], np.linalg.norm((columns @ theta)[..., 0] - np.asarray(x), axis=1)

    @cache  # noqa: B019 (the cases live as long as the module)
    def quantiles(self, eps):
        rng, kept = np.random.default_rng(1), []
        for _ in range(100):
            theta, distance = self.invert(self.observed, self.draw(rng, 100_000))
            if all(isinstance(part, Normal) for part in self.noise):
                # The terms are odd in such noise, so a negative scale mirrors a positive one.
                theta[:, 1:] = np.abs(theta[:, 1:])
            kept.extend(theta[(distance <= eps) & (theta[:, 1:] > 0).all(1)])
            if len(kept) >= DRAWS:
                return dict(
                    zip(["mu", *self.scales], np.quantile(kept, PROBABILITIES, axis=0).T, strict=True)
                )
        raise AssertionError(f"rejection kept only {len(kept)} draws")


def errors(fit, quantiles):
    """The worst miss of rejection's quantiles, in standard errors of the two samples together."""
    variance = PROBABILITIES * (1 - PROBABILITIES) * (1 / fit.effective_draws + 1 / DRAWS)
    shares = [(fit.samples[name].to_numpy()[:, None] < ends).mean(0) for name, ends in quantiles.items()]
    return float((np.abs(np.array(shares) - PROBABILITIES) / np.sqrt(variance)).max())


def normal(size):
    return [Normal(0.0, 1.0).expand([size])], lambda rng, count: rng.standard_normal((count, size))


LAYOUT = Linear(
    lambda z: [z[..., GROUP], z[..., 3:]], ("between", "within"), *normal(9), (0.1, 1.3, 2.0, 2.9, -0.4, 0.9)
)
CURVED = Linear(
    lambda z: [z[..., :4] + z[..., 4:] + z[..., 4:] ** 3 / 3], ("scale",), *normal(8), (0, 0.3, 1, 3)
)
# Neither term can reach every observation, so this noise has no split.
BOUNDED = Linear(
    lambda z: [z[..., :4] + z[..., 4:] ** 2],
    ("scale",),
    [Uniform(0.0, 1.0).expand([8])],
    lambda rng, count: rng.random((count, 8)),
    (0, 0.3, 1, 3),
)
MIXTURE = Linear(
    lambda z: [2 * z[..., :4] + z[..., 4:]],
    ("scale",),
    [Bernoulli(torch.tensor(0.25)).expand([4]), Normal(0.0, 1.0).expand([4])],
    lambda rng, count: np.hstack([rng.random((count, 4)) < 0.25, rng.standard_normal((count, 4))]),
    (0, 0.3, 1, 3),
)
