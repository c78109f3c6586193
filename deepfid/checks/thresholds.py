"""Where each check begins to warn.

A statistic of the draws has Monte Carlo error, so near its threshold the verdict would change with the seed.
So the fit's draws are tested only by `SCREEN`, which flags sooner by several such errors. Whatever it flags
is judged by `VERDICT` on the default seed's draws, which are the same for every fit of these data.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Thresholds:
    level: float  # of each test of the residuals: several run on every fit, and a false alarm is a fault too
    anderson_darling: float
    serial_score: float  # the critical z of the residuals' correlation with their neighbours
    curvature_score: float  # the same with a quadratic or a cubic
    trend_score: float  # the same for their size with the fitted value
    least_effect: float  # a factor on the least departure that does harm, however significant it is
    near_bound: float  # the share of the draws that may lie next to a bound
    thinning: float  # standard errors by which draws must thin out towards a bound to have ended before it
    density_fall: float  # or the factor by which their density must fall on the last stretch before it
    heavy_tail: float  # the 99.5% point's distance from the median, in units of the quartile's
    valley: float  # two clumps are apart when both are this many times as dense as the valley between them


VERDICT = Thresholds(
    level=0.001,
    anderson_darling=1.5,  # its 0.1% point, with estimated mean and variance, is 1.44 (Stephens, 1986)
    serial_score=3.1,
    curvature_score=3.3,
    trend_score=3.0,
    least_effect=1.0,
    near_bound=0.005,  # a normal cut off at 2.2 deviations
    thinning=3,
    density_fall=2,
    heavy_tail=18,  # 3.8 for a normal, 64 for a Cauchy
    valley=6,
)
SCREEN = Thresholds(
    level=0.015,
    anderson_darling=1.0,
    serial_score=2.2,
    curvature_score=2.4,
    trend_score=2.1,
    least_effect=0.6,
    near_bound=0.0015,
    thinning=7,
    density_fall=4,
    heavy_tail=10,
    valley=3,
)
