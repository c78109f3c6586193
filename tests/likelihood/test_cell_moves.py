import math

import pytest
import torch

from deepfid.families.continuous import Additive
from deepfid.families.distributions.lognormal import Lognormal
from deepfid.families.distributions.weibull import Weibull
from deepfid.families.standard import GUMBEL, NORMAL, student
from deepfid.likelihood.stated import rows

CELLS = [[1.3, 1.3], [2.0, math.inf], [-math.inf, 0.7], [0.0, 0.4], [0.9, 1.6], [3.0, 3.5]]


@pytest.mark.parametrize("family", [*map(Additive, (NORMAL, GUMBEL, student(4))), Lognormal(), Weibull()])
def test_the_closed_form_for_cells_equals_differences_of_the_cdf(family, monkeypatch):
    data = torch.tensor([CELLS], dtype=torch.float64)
    arguments = torch.tensor([0.4, -0.3], dtype=torch.float64).view(2, 1, 1).unbind()
    slopes = torch.eye(2, dtype=torch.float64)[:, None, :, None].unbind()
    closed = rows.chained(family, data, arguments, [0, 1], slopes)
    monkeypatch.setattr(type(family), "moves", lambda *_: None)
    torch.testing.assert_close(
        closed, rows.chained(family, data, arguments, [0, 1], slopes), rtol=1e-4, atol=1e-5
    )
