import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from deepfid.commands.run.tensorboard_log import TensorBoardLog


@pytest.mark.parametrize("distance", [0.0, 1e-310, 1e-16, 1.0, 0.37, 1e17])
def test_distances_that_are_equal_up_to_rounding_are_logged(distance, tmp_path):
    log = TensorBoardLog(tmp_path)
    log.distances("afc", np.repeat([distance, np.nextafter(distance, np.inf)], 5))
    (event,) = EventAccumulator(str(log.path)).Reload().Histograms("afc/distance")
    assert sum(event.histogram_value.bucket) == 10
