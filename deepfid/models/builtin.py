"""The paper's three models, written through the same interface as any user's."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Laplace, Normal

from deepfid.base.limits import ROWS, whole_number
from deepfid.models.model import Model
from deepfid.models.parameter import Parameter

BOD_DAYS = (2.0, 4.0, 6.0, 8.0, 10.0)
BOD_OBSERVED = (0.152, 0.296, 0.413, 0.482, 0.567)


def laplace(size: int = 100) -> Model:
    """`x = theta + sigma z` with Laplace noise. The inverse regresses the sorted data on the sorted noise.

    Args:
        size: the number of observations.

    Examples:
        >>> from deepfid.models.builtin import laplace
        >>> laplace(20)
        Model(laplace; parameters theta, sigma; 20 noise values)
    """

    def location_scale(z: Tensor, theta: Tensor, sigma: Tensor) -> Tensor:
        return theta + sigma * z

    def regress(x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        centre = z.mean(-1, keepdim=True)
        centred = z - centre
        sigma = (centred * x).sum(-1, keepdim=True) / (centred * centred).sum(-1, keepdim=True)
        return x.mean(-1, keepdim=True) - sigma * centre, sigma

    noise = Laplace(0.0, 1.0).expand([whole_number("size", size, 2, ROWS)])
    parameters = {"theta": Parameter(0.0), "sigma": Parameter(1.0, lower=0)}
    return Model(location_scale, noise, parameters, inverse=regress, name="laplace")


def nonlinear(
    q: float = 3, size: int = 3, upper: float | None = None, exchangeable: bool | None = None
) -> Model:
    """`x = mu + mu^(q/2) z` with normal noise: the variance is a power of the mean.

    Args:
        q: that power.
        size: the number of observations.
        upper: a bound on mu, which is always above 0.
        exchangeable: as in `Model`.

    Examples:
        >>> from deepfid.models.builtin import nonlinear
        >>> nonlinear(upper=6).parameters["mu"].interval
        (0.0, 6.0)
    """

    def power_variance(z: Tensor, mu: Tensor) -> Tensor:
        return mu + mu ** (q / 2) * z

    noise = Normal(0.0, 1.0).expand([whole_number("size", size, 1, ROWS)])
    mu = Parameter(2.0 if upper is None else min(2.0, upper / 2), lower=0, upper=upper)
    return Model(power_variance, noise, {"mu": mu}, exchangeable=exchangeable, name="nonlinear")


def bod(days: Sequence[float] = BOD_DAYS, sigma: float = 0.015) -> Model:
    """Biochemical oxygen demand, `x = t1 (1 - exp(-t2 day)) + sigma z`, with normal noise.

    Args:
        days: the m times of measurement. `BOD_OBSERVED` holds the paper's data for the default ones.
        sigma: the known standard deviation.

    Examples:
        >>> from deepfid.models.builtin import bod
        >>> bod(days=[1, 3, 5, 7])
        Model(bod; parameters t1, t2; 4 noise values)
    """
    times = torch.tensor(list(days), dtype=torch.float64)

    def oxygen(z: Tensor, t1: Tensor, t2: Tensor) -> Tensor:
        return t1 * (1 - torch.exp(-t2 * times)) + sigma * z

    parameters = {"t1": Parameter(1.0, lower=0), "t2": Parameter(0.1, lower=0)}
    return Model(oxygen, Normal(0.0, 1.0).expand([len(times)]), parameters, design=times, name="bod")
