"""Three ways from a learned estimator to an interval, on the data sets of a worked example's study.

    python run.py experiment=queue out=outputs/queue
    python -m experiments.fresh_calibration queue outputs/queue

`network` takes the network's own uncertainty as it is. `regressed` is what deepfid does. `fresh` is the
constrained bootstrap, with new simulations at each data set's constrained estimate.
"""

import argparse
from pathlib import Path

import pandas as pd
import torch
from torch import Tensor

from deepfid import Estimator, Model
from deepfid.base.seeds import stream
from deepfid.fae.estimator.solutions import Solutions, averaged
from deepfid.intervals.learned import Statistic
from deepfid.intervals.quantities import Quantities
from deepfid.results.studies.blocks import simulate
from experiments.blackboxes import EXAMPLES, truths_of

DATASETS = 500
FRESH = 99  # the observed r then has 100 places, five of them in each tail


def confidences(model: Model, statistic: Statistic, solutions: Solutions, truth: Tensor) -> dict[str, Tensor]:
    """Of each data set, at the true value."""
    estimator, bounds = statistic.estimator, statistic.estimator.region.bounds
    free = bounds.to_free(truth).expand(DATASETS, -1)
    estimates = solutions.nearest(free)
    roots = statistic.roots(estimates, free)
    constrained = estimates.at(statistic.nearest(estimates, -roots[:, None]))[:, 0].repeat_interleave(
        FRESH, 0
    )
    rng = stream(0, "fresh")
    x = torch.cat([model.draw(rng, bounds.from_free(part)) for part in constrained.split(2000)])
    outputs, region = estimator.network.read(x)[0], estimator.region
    fresh = statistic.roots(Solutions.of(averaged(outputs, region), region).nearest(constrained), constrained)
    value = float(truth[statistic.which])
    return {
        "network": torch.special.ndtr(-roots),
        "regressed": torch.tensor([curve.confidence(value) for curve in statistic.curves(solutions)]),
        "fresh": ((fresh.view(DATASETS, FRESH) > roots[:, None]).sum(1) + 0.5) / (FRESH + 1),
    }


def compare(name: str, estimator: Estimator) -> pd.DataFrame:
    """The percentage of 90% intervals that lie wholly above, and wholly below, the truth."""
    model, truths, rows = EXAMPLES[name], truths_of(name), []
    estimator.check(model)
    for number, truth in enumerate(truths):
        solutions, _ = estimator.estimate(model, simulate(model, truths, 0, number, 0, DATASETS))
        for which, key in enumerate(model.names):
            by_method = confidences(
                model, Statistic(estimator, Quantities(model, {}), which), solutions, truth
            )
            rows.append({"parameter": key, "truth": float(truth[which])})
            for method, confidence in by_method.items():
                above, below = (100 * side.double().mean() for side in (confidence < 0.05, confidence > 0.95))
                rows[-1][method] = f"{above:.1f} / {below:.1f}"
    return pd.DataFrame(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("name", choices=EXAMPLES)
    parser.add_argument("folder", type=Path, help="of the example's run")
    arguments = parser.parse_args()
    print(
        compare(arguments.name, Estimator.load(arguments.folder / "estimator.safetensors")).to_string(
            index=False
        )
    )
