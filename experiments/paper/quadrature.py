"""The exact fiducial distributions of the paper's three models, from formulas derived by hand.

Nothing here uses deepfid, so these are a yardstick for it. Each function returns, for each parameter, a
grid and the distribution function on it.
"""

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import gammaincc

Marginals = dict[str, tuple[np.ndarray, np.ndarray]]


def laplace(x: np.ndarray) -> Marginals:
    """The density is sigma^-(m+1) exp(-S / sigma), with S = sum |x - theta|: inverse gamma given theta."""
    size, centre = len(x), np.median(x)
    scale, reach = np.abs(x - centre).mean(), 9 / np.sqrt(len(x))
    theta = centre + scale * np.linspace(-reach, reach, 601)
    sums = np.abs(x - theta[:, None]).sum(1)
    density = (sums.min() / sums) ** size
    sigma = scale * np.exp(np.linspace(-reach, reach, 301) * 0.7)
    # Given theta, sigma depends on S alone, which varies little; every tenth point is enough.
    weights = density[::10] / density[::10].sum()
    return {
        "theta": _accumulated(theta, density),
        "sigma": (sigma, gammaincc(size, sums[::10] / sigma[:, None]) @ weights),
    }


def nonlinear(x: np.ndarray, upper: float | None = None, q: float = 3) -> Marginals:
    """z = (x - mu) / mu^(q/2), and df/dmu = 1 + q (x - mu) / (2 mu)."""
    log_mu = np.linspace(np.log(1e-3), np.log(upper or 1e5), 4001)
    mu = np.exp(log_mu)
    gaps = x - mu[:, None]
    log_density = -(gaps**2).sum(1) / (2 * mu**q) - len(x) * q / 2 * log_mu
    log_density += np.log(np.linalg.norm(1 + q * gaps / (2 * mu[:, None]), axis=1)) + log_mu
    return {"mu": (mu, _accumulated(log_mu, np.exp(log_density - log_density.max()))[1])}


def bod(x: np.ndarray, days: np.ndarray, sigma: float) -> Marginals:
    t1, t2 = np.geomspace(0.4, 10, 1500), np.linspace(0.002, 0.25, 700)
    density = bod_density(x, days, sigma, t1, t2)
    return {
        "t1": _accumulated(t1, density.sum(1)),
        "t2": _accumulated(t2, np.gradient(t1) @ density),
    }


def bod_density(x: np.ndarray, days: np.ndarray, sigma: float, t1: np.ndarray, t2: np.ndarray) -> np.ndarray:
    """(len(t1), len(t2)), up to a constant: the likelihood times the volume that the two derivatives span."""
    decay = np.exp(-t2[:, None] * days)
    rise, derivative = 1 - decay, days * decay
    volume = np.sqrt((rise**2).sum(1) * (derivative**2).sum(1) - (rise * derivative).sum(1) ** 2)
    squares = x @ x - 2 * np.outer(t1, rise @ x) + np.outer(t1**2, (rise**2).sum(1))
    return np.exp((squares.min() - squares) / (2 * sigma**2)) * np.outer(t1, volume)


def quantiles(marginal: tuple[np.ndarray, np.ndarray], probabilities: np.ndarray | list[float]) -> np.ndarray:
    grid, cdf = marginal
    return np.interp(probabilities, cdf, grid)


def largest_gap(draws: np.ndarray, marginal: tuple[np.ndarray, np.ndarray]) -> float:
    """The Kolmogorov distance between draws and a distribution."""
    shares = np.interp(np.sort(draws), *marginal) - np.arange(len(draws)) / len(draws)
    return float(max(shares.max(), 1 / len(draws) - shares.min()))


def _accumulated(grid: np.ndarray, density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    cdf = cumulative_trapezoid(density, grid, initial=0)
    return grid, cdf / cdf[-1]
