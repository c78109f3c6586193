"""What a budget of simulations buys on a worked example: each side's misses, and the median length.

    python -m experiments.blackbox_budget queue --simulations 5000

One estimator is trained around the first data sets of each truth, as in a coverage study. Unlike a study,
this finds the length of every interval.
"""

import argparse

import numpy as np
import pandas as pd
import torch

import deepfid
from deepfid.intervals.pivots import learned
from deepfid.intervals.quantities import Quantities
from deepfid.results.studies.blocks import simulate
from experiments.blackboxes import EXAMPLES, truths_of

DATASETS, PLANNING_DATASETS, LEVEL, TAIL = 500, 200, 0.9, 0.05


def measure(name: str, simulations: int, seed: int) -> pd.DataFrame:
    """`above`, `below` and `two_pieces` are percentages of the 90% confidence sets."""
    model, truths, rows = EXAMPLES[name], truths_of(name), []
    data = torch.stack([simulate(model, truths, seed, number, 0, DATASETS) for number in range(len(truths))])
    learning = deepfid.Learning(simulations, seed=seed)
    estimator = deepfid.learn(model, learning, data[:, :PLANNING_DATASETS].flatten(0, 1), device="cpu")
    wanted = list(range(len(model.names)))
    for truth, x in zip(truths.tolist(), data, strict=True):
        pivot = learned(estimator, Quantities(model, {}), wanted, estimator.estimate(model, x)[0])
        for which, (key, value) in enumerate(zip(model.names, truth, strict=True)):
            curves = [pivot.curves[row, which] for row in range(DATASETS)]
            confidence = np.array([curve.confidence(value) for curve in curves])
            rows.append(
                {"parameter": key, "truth": value}
                | {"above": 100 * np.mean(confidence < TAIL), "below": 100 * np.mean(confidence > 1 - TAIL)}
                | {"median_length": np.median([np.ptp(curve.interval(LEVEL)) for curve in curves])}
                | {"two_pieces": 100 * np.mean([len(curve.pieces(LEVEL)) > 1 for curve in curves])}
            )
    return pd.DataFrame(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("name", choices=EXAMPLES)
    parser.add_argument("--simulations", type=int, default=deepfid.Learning().simulations)
    parser.add_argument("--seed", type=int, default=0)
    print(measure(**vars(parser.parse_args())).round(3).to_string(index=False))
