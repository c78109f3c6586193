import numpy as np
import torch

from deepfid.likelihood.choice import fiducial_likelihood
from experiments.hard.designs import by_formula


def test_rounding_gives_no_weight_to_a_mean_and_a_spread_far_out():
    rng, (plate, sample) = np.random.default_rng(0), np.divmod(np.arange(48), 4)
    start = {"mu": 0.0, "sd_mu_plate": 1.0, "sd_mu_sample": 1.0, "sigma": 1.0}
    model = by_formula("y ~ mu", {"plate": plate, "sample": sample}, start, ["mu|plate", "mu|sample"])
    theta = torch.tensor([[0.0, 1, 1, 1], *[[2e8, 0.005, 1e19, 1e-3]] * 50], dtype=torch.float64)
    theta[1:] *= torch.from_numpy(rng.lognormal(size=(50, 4)))
    logs = fiducial_likelihood(model).log_density(
        torch.from_numpy(rng.normal(size=48)).expand(51, -1), theta, rng
    )
    assert logs[0].isfinite() and logs[1:].max() < logs[0]
