"""How often calibrate="auto" lets a fiducial interval or r* stand, and how often that is then off.

python -m experiments.hard.screen
"""

import argparse

import numpy as np
import pandas as pd

from deepfid.base.seeds import stream
from deepfid.intervals.bootstrap import simulations_for
from deepfid.intervals.choice import choose
from deepfid.intervals.evidence import Evidence
from deepfid.intervals.pivots import Bootstrap
from deepfid.methods.batch import Batch
from deepfid.methods.plan import make_plan
from deepfid.methods.settings import Settings
from deepfid.results.studies.blocks import simulate
from experiments.hard.designs import DESIGNS, EASY, Design

OFF = 0.025  # a 5% tail further off than this is no chance: about four Monte Carlo errors
CONTINUOUS = "ratio", "enzyme", "gev", "studies", "groups"
COARSENED = "rate", "shape", "detection", "rounded", "predictors", "overdispersed"
STUDIED = {**EASY, **{name: DESIGNS[name] for name in CONTINUOUS + COARSENED}}


def rates(design: Design, datasets: int, seed: int) -> dict[str, float]:
    """Each interval that is not simulated for is bootstrapped after all, which gives its true tails."""
    quantities, which = design.quantities()
    model, settings = quantities.model, Settings.of(draws=4000)
    data = simulate(model, model.space.vector(design.truth)[None], seed, 0, 0, datasets)
    plan = make_plan(model, data, "auto", settings, seed)
    outcomes = plan.sample(model, data, stream(seed, "screen"))
    rows = [row for row, outcome in enumerate(outcomes) if not outcome.error]
    batch = Batch.of(model, data[rows], plan.likelihood)
    evidence = Evidence(batch, [outcomes[row] for row in rows], quantities.derived)
    choice, errors = choose(evidence, [which], settings), {"fiducial": [], "r*": []}
    for row, (pivot, obstacle) in enumerate(zip(choice.pivots[:, 0], choice.obstacles[:, 0], strict=True)):
        if obstacle or isinstance(pivot, Bootstrap):
            continue
        if pivot is None:
            low, high = np.quantile(quantities.table(evidence.draws[row])[:, which], [0.05, 0.95])
        else:
            low, high = pivot.curves[row, which].interval(0.9)
        curve = Bootstrap(evidence.observed).curve(row, which, simulations_for(settings.draws), row)
        error = max(abs(curve.confidence(low) - 0.05), abs(curve.confidence(high) - 0.95))
        errors["fiducial" if pivot is None else "r*"].append(error)
    counts = {"datasets": len(rows)}
    for kind, sizes in errors.items():
        counts |= {kind: len(sizes), f"{kind} off": sum(size > OFF for size in sizes)}
    return counts | {"worst": max([0, *errors["fiducial"], *errors["r*"]])}


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="+", choices=STUDIED, default=list(STUDIED))
    parser.add_argument("--datasets", type=int, default=30)
    given = parser.parse_args(argv)
    return pd.DataFrame([rates(STUDIED[name], given.datasets, 0) for name in given.designs], given.designs)


if __name__ == "__main__":
    print(main().to_string())
