import numpy as np
import torch

from deepfid.formula.curve import Curve
from deepfid.formula.curve_data import curve_data
from deepfid.formula.curve_noise import NoiseSpec
from deepfid.formula.grouping import parse_terms
from deepfid.formula.syntax.parser import parse
from deepfid.likelihood.choice import fiducial_likelihood


def test_the_score_is_the_slope_of_the_likelihood_where_effects_bend_the_curve():
    rng, (g, t) = np.random.default_rng(0), np.divmod(np.arange(48), 6)
    y = 5 * np.exp(-np.exp(rng.normal(-0.5, 0.6, 8))[g] * t) + rng.normal(0, 0.4, 48)
    start = {"a": 5.0, "k": -0.5, "sd_k_g": 0.6, "sigma": 0.4}
    data = curve_data(
        parse("y ~ a*exp(-exp(k)*t)"), {"g": g, "t": t, "y": y}, start, NoiseSpec(), parse_terms("k|g")
    )
    model = Curve(data, start).model
    steps = 0.002 * torch.eye(4, dtype=torch.float64)
    theta = model.space.start + torch.cat([0 * steps[:1], steps, -steps])
    found = fiducial_likelihood(model).expand(
        torch.tensor(y).expand(9, -1), theta, torch.full_like(theta, 0.1)
    )
    torch.testing.assert_close(
        found.score[0], (found.log[1:5] - found.log[5:]) / 0.004, rtol=0.002, atol=0.01
    )
