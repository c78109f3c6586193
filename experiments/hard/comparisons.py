"""Families of contrasts, and tests of a factor, on designs where Wald's fail. Finished blocks are kept.

python -m experiments.hard.comparisons --out outputs/hard

All intervals hold if the largest root at the truth is not in the tail of its law, so no end is sought.
"""

import argparse
import io
import shutil
import subprocess
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from deepfid.base.atomic import write_text
from deepfid.base.devices import threads
from deepfid.base.seeds import stream
from deepfid.files.csv_tables import write_csv
from deepfid.formula.curve import Curve
from deepfid.formula.statement import Statement
from deepfid.formula.terms.regression import Regression
from deepfid.formula.terms.stated import label_order_in
from deepfid.intervals.at_truth import MAY_BE_TAIL
from deepfid.intervals.evidence import Evidence
from deepfid.intervals.joint.calibration import Statistic
from deepfid.intervals.joint.functions import VectorQuantities
from deepfid.intervals.joint.largest_root import LargestRoot
from deepfid.intervals.joint.laws import Simulated
from deepfid.intervals.joint.likelihood_ratio import LikelihoodRatio
from deepfid.methods.batch import Batch
from deepfid.methods.plan import make_plan
from deepfid.methods.settings import Settings
from deepfid.results.factors.contrasts import contrasts_of
from deepfid.results.factors.estimates import Estimands
from deepfid.results.factors.grid import Grid
from deepfid.results.factors.hypotheses import term_hypotheses
from deepfid.results.studies.blocks import simulate

ALPHA, MOST = 0.05, 6.5  # the percent of misses, or of false rejections, that is allowed
BLOCK, DRAWS = 50, 400
FIRST, SIMULATIONS = 39, 399  # for a data set; only one that may be in the tail gets them all
UNEQUAL_SHARE = 4  # one data set with unequal means for so many with equal ones
PATIENCE = 3600  # seconds


class Design(NamedTuple):
    """The factor is `g`. Under the truth `equal` it has no effect, and `effects` changes that."""

    title: str
    formula: str
    columns: dict[str, Any]
    equal: dict[str, float]
    effects: dict[str, float]
    noise: str = "normal"
    against: str | None = None
    ratio: bool = False
    is_regression: bool = True

    def curve(self) -> Curve:
        """As a fit builds it. The responses are placeholders."""
        frame = pd.DataFrame(self.columns)
        frame["y"] = np.arange(len(frame)) % 2
        model = Regression.of(self.formula, list(frame)) if self.is_regression else self.formula
        statement = Statement.of(model, {"noise": self.noise}, list(frame), label_order_in(frame))
        return Curve(statement.read(frame, self.equal), self.equal)


def _none(labels: str) -> dict[str, float]:
    return {f"g[{label}]": 0.0 for label in labels}


_CLUSTERS = np.repeat(np.arange(6), [2, 9, 4, 14, 3, 6])
DESIGNS = {
    "pairs": Design(
        "All ratios of 5 groups of 4 negative binomial counts",
        "y ~ g",
        {"g": np.repeat(list("ABCDE"), 4)},
        {"Intercept": np.log(8), **_none("BCDE"), "dispersion": 0.4},
        {"g[B]": -1.0, "g[C]": -0.3, "g[D]": 0.3, "g[E]": 0.8},
        noise="negbin",
        ratio=True,
    ),
    "control": Design(
        "4 arms of 15 yes/no rows, differences from a control",
        "y ~ g",
        {"g": np.repeat(list("ABCD"), 15)},
        {"Intercept": -1.0, **_none("BCD")},
        {"g[B]": -0.7, "g[C]": 1.0, "g[D]": 2.2},
        noise="binomial",
        against="A",
    ),
    "between-clusters": Design(
        "3 treatments, each of 2 clusters of 2 to 14 rows",
        "y ~ g + (1|cluster)",
        {"g": np.array(list("ABC"))[_CLUSTERS // 2], "cluster": _CLUSTERS},
        {"Intercept": 0.0, **_none("BC"), "sd_Intercept_cluster": 0.7, "sigma": 1.0},
        {"g[B]": 1.5, "g[C]": 3.0},
    ),
    "ec50-ratios": Design(
        "EC50 ratios of 3 curves of 6 doses",
        "y ~ logistic4(dose, ec50=e[g])",
        {"g": np.repeat(list("ABC"), 6), "dose": np.tile(4.0 ** np.arange(-2.5, 3), 3)},
        {"left": 0.0, "right": 100.0, "e[A]": 1.0, "e[B]": 1.0, "e[C]": 1.0, "hill": 1.0, "sigma": 6.0},
        {"e[B]": 0.5, "e[C]": 2.5},
        ratio=True,
        is_regression=False,
    ),
}


def ours(design: Design, curve: Curve, truth: Tensor, data: Tensor, rng: np.random.Generator) -> pd.DataFrame:
    """For each data set, whether some interval misses and whether the test rejects. NaN if there is none."""
    model, outcomes = curve.model, np.full((len(data), 2), np.nan)
    plan = make_plan(model, data, "auto", Settings(draws=DRAWS), 0)
    drawn = plan.sample(model, data, rng)
    fitted = [row for row, draws in enumerate(drawn) if not draws.error]
    evidence = Evidence(Batch.of(model, data[fitted], plan.likelihood), [drawn[row] for row in fitted], {})
    grid = Grid(curve, "g", None, None, None)
    contrasts = contrasts_of(grid, design.against, design.ratio, link_scale=False).estimands
    evidence.quantities = VectorQuantities(model, contrasts.names, contrasts.function)
    assert evidence.observed is not None
    outcomes[fitted, 0] = _misses(LargestRoot(evidence.observed), contrasts, truth, rng)
    (hypothesis,) = term_hypotheses(curve)
    outcomes[fitted, 1] = _rejects(LikelihoodRatio(evidence.observed, hypothesis.null), rng)
    return pd.DataFrame(outcomes, columns=["misses", "rejects"])


def _misses(family: LargestRoot, contrasts: Estimands, truth: Tensor, rng: np.random.Generator) -> np.ndarray:
    """A fit takes the heaviest of three laws, so it misses only if the root is in the tail of each."""
    largest = family.roots(family.quantities.function(truth[None])[0]).amax(1).tolist()
    rows = [row for row, root in enumerate(largest) if family.reference(row).tail(root) <= ALPHA]
    assert contrasts.differences is not None
    for statistic in (family, family.under_null(contrasts.differences)):
        rows = _in_tail(statistic, largest, rows, rng)
    return np.where(np.isnan(largest), np.nan, np.isin(range(len(largest)), rows))


def _rejects(ratio: LikelihoodRatio, rng: np.random.Generator) -> np.ndarray:
    roots = ratio.roots.tolist()
    rows = _in_tail(ratio, roots, np.flatnonzero(~np.isnan(roots)).tolist(), rng)
    return np.where(np.isnan(roots), np.nan, np.isin(range(len(roots)), rows))


def _in_tail(statistic: Statistic, seen: list[float], rows: list[int], rng: np.random.Generator) -> list[int]:
    """Those of the rows whose statistic lies in the tail of its simulated law."""
    if not rows:
        return []
    first = statistic.simulate(torch.tensor(rows), FIRST, rng)
    near = (first > first.new_tensor(seen)[rows, None]).double().mean(1) < MAY_BE_TAIL
    if not len(near_rows := torch.tensor(rows)[near]):
        return []
    every = torch.cat([first[near], statistic.simulate(near_rows, SIMULATIONS - FIRST, rng)], 1).numpy()
    laws = {
        row: Simulated(roots, statistic.reference(row))
        for row, roots in zip(near_rows.tolist(), every, strict=True)
    }
    return [row for row, law in laws.items() if law.tail(seen[row]) <= ALPHA]


def multcomp(name: str, curve: Curve, truth: Tensor, data: Tensor) -> pd.DataFrame | None:
    """The same by multcomp's single-step intervals and Wald test. None if R or the package is absent."""
    if shutil.which("Rscript") is None:
        return None
    design = DESIGNS[name]
    levels = Grid(curve, "g", None, None, None).means(truth[None])[0]
    command = ["Rscript", str(Path(__file__).with_suffix(".R")), name, *map(str, levels.tolist())]
    table = pd.concat([pd.DataFrame(design.columns), pd.DataFrame(data.T.numpy()).add_prefix("y")], axis=1)
    done = subprocess.run(
        command, input=table.to_csv(index=False), capture_output=True, text=True, timeout=PATIENCE
    )
    if "there is no package" in done.stderr:
        return None
    done.check_returncode()
    return pd.read_csv(io.StringIO(done.stdout))


def run(name: str, means: str, datasets: int, seed: int, folder: Path, peers: bool) -> pd.DataFrame:
    """A row for each method and data set, with the CPU seconds of deepfid's."""
    design, parts = DESIGNS[name], []
    curve, case = design.curve(), int(means == "unequal")
    truths = torch.stack([curve.model.space.vector(design.equal | more) for more in ({}, design.effects)])
    folder.mkdir(parents=True, exist_ok=True)
    for first in range(0, datasets, BLOCK):
        count = min(BLOCK, datasets - first)
        if not (path := folder / f"deepfid-{means}-{seed}-{first}-{count}.csv").exists():
            data, began = simulate(curve.model, truths, seed, case, first, count), time.process_time()
            with threads(1):
                block = ours(design, curve, truths[case], data, stream(seed, "comparisons", case, first))
            write_csv(block.assign(seconds=(time.process_time() - began) / count), path)
        parts.append(pd.read_csv(path).assign(method="deepfid"))
    if peers and not (path := folder / f"multcomp-{means}-{seed}-{datasets}.csv").exists():
        data = simulate(curve.model, truths, seed, case, 0, datasets)
        if (theirs := multcomp(name, curve, truths[case], data)) is None:
            print(f"{name}: multcomp is left out, because no Rscript that has it is on the PATH.", flush=True)
        else:
            write_csv(theirs, path)
    if peers and path.exists():
        parts.append(pd.read_csv(path).assign(method="multcomp"))
    return pd.concat(parts).assign(design=name, means=means)


def summary(outcomes: pd.DataFrame) -> pd.DataFrame:
    """In percent. A data set with no answer counts as a miss, and with equal means as a rejection."""
    failed, is_null = outcomes[["misses", "rejects"]].isna().any(axis=1), outcomes["means"] == "equal"
    counted = outcomes.assign(
        misses=100 * outcomes["misses"].fillna(1),
        rejects=100 * outcomes["rejects"].where(outcomes["rejects"].notna(), is_null.astype(float)),
        failed=failed,
    )
    table = (
        counted.groupby(["design", "means", "method"], sort=False)
        .agg(
            datasets=("failed", "size"),
            failed=("failed", "sum"),
            misses=("misses", "mean"),
            rejects=("rejects", "mean"),
            seconds=("seconds", "sum"),
        )
        .reset_index()
    )
    return table.assign(
        met=(table["misses"] <= MOST) & ((table["rejects"] <= MOST) | (table["means"] != "equal"))
    )


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description="How often a family of 95% intervals misses, and a 5% test rejects."
    )
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--datasets", type=int, default=2000)
    parser.add_argument("--no-peers", action="store_true", help="run deepfid alone")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("outputs/hard"))
    given = parser.parse_args(argv)
    sizes = {"equal": given.datasets, "unequal": max(given.datasets // UNEQUAL_SHARE, 1)}
    parts = [
        run(name, means, size, given.seed, given.out / name, not given.no_peers)
        for name in given.designs
        for means, size in sizes.items()
    ]
    table = summary(pd.concat(parts, ignore_index=True))
    write_text(given.out / "comparisons.csv", table.to_csv(index=False))
    print(table.round(2).to_string(index=False))


if __name__ == "__main__":
    main()
