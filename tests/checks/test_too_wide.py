"""An unrefined encoder's long intervals get a warning, and a threshold's own extra length does not."""

import numpy as np
import pytest
from support import codes
from trainees import simulated

from deepfid import Training, infer, train
from deepfid.checks.judge import LONGER
from deepfid.models.builtin import BOD_OBSERVED, bod, laplace


def length(fit):
    return np.diff(np.quantile(fit.theta[:, 0], [0.1, 0.9]))[0]


@pytest.mark.slow
def test_unrefined_afc_at_a_loose_threshold_on_bod():
    fae = train(bod(), Training(focus=False), BOD_OBSERVED)
    rough, refined = (infer(bod(), BOD_OBSERVED, "afc", eps=0.04, fae=fae, refine=steps) for steps in (0, 8))
    assert length(rough) > 1.2 * length(refined)
    assert "too-wide" in codes(rough.warnings) and not refined.warnings


def test_the_papers_laplace_threshold_is_far_from_the_limit_and_quiet():
    x = simulated(laplace(), seed=1)[0]
    fit = infer(laplace(), x, "afc", eps=3.0)
    assert length(fit) > LONGER * length(infer(laplace(), x, "exact")) and not fit.warnings
