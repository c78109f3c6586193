"""How often bands, predictions and tolerance limits miss on hard designs. Finished blocks are kept.

python -m experiments.hard.limits --out outputs/hard

Limits come from the public methods, with default options. Where they are for a future value, its true law
gives the chance of a miss. Two short cuts spare most of the work on confidence limits. At one point, as in
any coverage study, the pivot is asked only about the truth. A whole band is found only if it can miss.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from deepfid.base.atomic import write_text
from deepfid.base.devices import threads
from deepfid.base.doubts import silenced
from deepfid.base.errors import DeepfidError
from deepfid.base.seeds import stream
from deepfid.files.csv_tables import write_csv
from deepfid.intervals.choice import choose
from deepfid.intervals.evidence import Evidence
from deepfid.intervals.joint.functions import Affine, VectorQuantities
from deepfid.intervals.joint.largest_root import LargestRoot
from deepfid.methods.batch import Batch
from deepfid.methods.plan import make_plan
from deepfid.methods.settings import Calibrate, Settings
from deepfid.results.studies.blocks import simulate
from experiments.hard.limit_designs import LIMITS, Design, Pair
from experiments.hard.results import MOST

LEVELS = np.array(list(MOST))
OURS: dict[Calibrate, str] = {"auto": "deepfid", False: "deepfid, calibrate=False"}
BLOCK, DRAWS, SIMULATIONS = 50, 1000, 199
MEASURED = 25  # the first data sets, whose limits are always found in full, for their length
CLEAR = (
    0.15  # a band is at least as wide as its large-sample law makes it, so it holds with a tail this large
)


def in_full(design: Design, y: np.ndarray, limits: Callable[[float], Pair], levels: np.ndarray) -> np.ndarray:
    """(levels, 3): the chances that the limits lie above and below, and their length; or NaN."""
    rows: list[list[float]] = []
    for level in levels:
        if rows and rows[-1][:2] == [0, 0]:  # Limits that hold, hold at a higher level too.
            rows.append([0, 0, np.nan])
            continue
        low, high = limits(level)
        is_given = ~np.isnan(np.array([low, high], float)).all()
        sides = [np.mean(side) if is_given else np.nan for side in design.misses(y, low, high)]
        rows.append([*sides, np.median(high - low)])
    return np.array(rows)


def by_short_cut(design: Design, data: Tensor, rng: np.random.Generator) -> np.ndarray:
    """(D, levels, 3), as far as it is known without the limits themselves."""
    model, outcomes = design.model, np.full((len(data), len(LEVELS), 3), np.nan)
    if (function := design.function()) is None:
        return outcomes
    truth, plan = model.space.vector(design.truth), make_plan(model, data, "auto", Settings(draws=DRAWS), 0)
    drawn, true = plan.sample(model, data, rng), function(truth[None])[0]
    rows = np.array([row for row, draws in enumerate(drawn) if not draws.error])
    evidence = Evidence(Batch.of(model, data[rows], plan.likelihood), [drawn[row] for row in rows], {})
    function = Affine.matching(function, evidence.draws[0]) or function
    evidence.quantities = VectorQuantities(model, [f"point {n}" for n in range(len(true))], function)
    assert evidence.observed is not None
    if len(true) > 1:
        band = LargestRoot(evidence.observed)
        tails = [band.reference(row).tail(root) for row, root in enumerate(band.roots(true).amax(1).tolist())]
        outcomes[rows[np.array(tails) > CLEAR], :, :2] = 0
        return outcomes
    confidence = (function(evidence.draws.flatten(0, 1)) <= true).view(len(rows), -1).double().mean(1)
    pivots = choose(evidence, [len(truth)], Settings()).pivots[:, 0]
    for pivot in filter(None, dict.fromkeys(pivots)):
        some = torch.from_numpy(np.flatnonzero(pivots == pivot))
        confidence[some] = pivot.at_truth(some, 0 * some + len(truth), truth, SIMULATIONS, rng).confidence
    below = confidence.numpy()[:, None]
    for side, tail in enumerate((below, 1 - below)):
        outcomes[rows, :, side] = np.where(np.isnan(tail), np.nan, tail < (1 - LEVELS) / 2)
    return outcomes


def block(design: Design, first: int, count: int, seed: int, calibrate: Calibrate) -> pd.DataFrame:
    """A row for each method, data set and level."""
    data = simulate(design.model, design.model.space.vector(design.truth)[None], seed, 0, first, count)
    began, ours = time.process_time(), by_short_cut(design, data, stream(seed, "limits", first))
    for row, y in enumerate(data.numpy()):
        is_known = not np.isnan(ours[row, :, :2]).any()
        try:
            if not is_known or first + row < MEASURED:
                levels, fit = LEVELS[:1] if is_known else LEVELS, design.fit(y, calibrate)
                ours[row, : len(levels)] = in_full(design, y, partial(design.ours, fit), levels)
        except DeepfidError:
            ours[row] = np.nan
    seconds = (time.process_time() - began) / count
    with np.errstate(all="ignore"):
        usual = [in_full(design, y, partial(design.usual, y), LEVELS) for y in data.numpy()]
    keys = [[OURS[calibrate], design.usual_name], range(first, first + count), LEVELS]
    index = pd.MultiIndex.from_product(keys, names=["method", "dataset", "level"])
    table = pd.DataFrame(
        np.reshape([ours, usual], (-1, 3)), index, ["above", "below", "length"]
    ).reset_index()
    return table.assign(seconds=seconds * (table["method"] == OURS[calibrate]))


def run(name: str, datasets: int, predictions: int, seed: int, folder: Path) -> pd.DataFrame:
    """Calibration only widens a prediction, so the quick limits without it bound its misses from above."""
    design, parts = LIMITS[name](), []
    sizes: dict[Calibrate, int] = (
        {"auto": datasets} if design.function() else {False: datasets, "auto": predictions}
    )
    folder.mkdir(parents=True, exist_ok=True)
    for calibrate, size in sizes.items():
        for first in range(0, size, BLOCK):
            count = min(BLOCK, size - first)
            if not (path := folder / f"{calibrate}-{seed}-{first}-{count}.csv").exists():
                with threads(1), silenced():
                    write_csv(block(design, first, count, seed, calibrate), path)
            parts.append(pd.read_csv(path))
    return pd.concat(parts).drop_duplicates(["method", "dataset", "level"]).assign(design=name)


def summary(outcomes: pd.DataFrame) -> pd.DataFrame:
    """Misses in percent, with the larger standard error. No answer counts as a miss on both sides."""
    sides = ["above", "below"]
    counted = outcomes.assign(failed=outcomes[sides].isna().any(axis=1), **100 * outcomes[sides].fillna(1))
    is_measured = (outcomes["dataset"] < MEASURED) & (outcomes["level"] == LEVELS[0])
    groups = counted.assign(length=outcomes["length"].where(is_measured)).groupby(
        ["design", "method", "level"], sort=False
    )
    table = groups.agg(
        datasets=("failed", "size"),
        failed=("failed", "sum"),
        above=("above", "mean"),
        below=("below", "mean"),
        length=("length", "median"),
        seconds=("seconds", "sum"),
    )
    table = table.assign(error=groups[sides].sem().max(axis=1)).reset_index()
    return table.assign(met=table[sides].max(axis=1).round(6) <= table["level"].map(MOST))


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="How often bands, predictions and tolerance limits miss.")
    parser.add_argument("--designs", nargs="+", choices=LIMITS, default=list(LIMITS))
    parser.add_argument("--datasets", type=int, default=2000)
    parser.add_argument("--predictions", type=int, default=500, help="data sets in which they are calibrated")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("outputs/hard"))
    given = parser.parse_args(argv)
    sizes = given.datasets, min(given.predictions, given.datasets)
    parts = [run(name, *sizes, given.seed, given.out / "limits" / name) for name in given.designs]
    table = summary(pd.concat(parts, ignore_index=True))
    write_text(given.out / "limits.csv", table.to_csv(index=False))
    print(table.round(2).to_string(index=False))


if __name__ == "__main__":
    main()
