"""Run the hard designs. Finished blocks are kept, so the same command resumes.

python -m experiments.hard --out outputs/hard
"""

import argparse
from pathlib import Path

import pandas as pd

import deepfid
from deepfid.base.devices import threads
from deepfid.base.seeds import stream
from deepfid.files.csv_tables import write_csv
from deepfid.intervals.quantities import Quantities
from deepfid.results.studies.blocks import LARGEST_BLOCK, simulate
from deepfid.results.studies.records import MEASURED
from experiments.hard import lme4, results
from experiments.hard.designs import DESIGNS, Design
from experiments.hard.peers import LEVEL, peers


def ours(
    design: Design, quantities: Quantities, datasets: int, seed: int, workers: int, folder: Path
) -> dict:
    """deepfid with its default options."""
    name = quantities.names[-1] if quantities.derived else design.quantity
    options = {"derive": quantities.derived, "only": [name], "workers": workers, "cache": folder}
    study = deepfid.run_study(
        quantities.model, design.truth, datasets, LEVEL, seed=seed, progress=True, **options
    )
    (row,) = study.table(errors=True).to_dict("records")
    shares = {"above": row["above"], "below": row["below"], "calibrated": row["calibrated"]}
    failed = round(datasets * (1 - row["coverage"] - row["above"] - row["below"]))
    return {"method": "deepfid", **shares, "failed": failed, "length": row["median_length"]}


def theirs(design: Design, quantities: Quantities, datasets: int, seed: int, folder: Path) -> list[dict]:
    """The other methods, on the data sets of deepfid's study."""
    model, parts = quantities.model, []
    truth = model.space.vector(design.truth)
    which = len(model.names) if quantities.derived else model.names.index(design.quantity)
    for first in range(0, datasets, LARGEST_BLOCK):
        count = min(LARGEST_BLOCK, datasets - first)
        data = simulate(model, truth[None], seed, 0, first, count)
        path = folder / f"peers-{model.fingerprint()[:8]}-{seed}-{first}-{count}.csv"
        if not path.exists():
            with threads(1):
                write_csv(peers(quantities, which, data, truth, first, stream(seed, "peers", first)), path)
        parts.append(pd.read_csv(path))
    if (name := next(key for key in DESIGNS if DESIGNS[key] is design)) in lme4.GROUPED:
        parts += by_lme4(name, model, datasets, seed, folder)
    return [results.shares(method, rows) for method, rows in pd.concat(parts).groupby("method", sort=False)]


def by_lme4(name: str, model: deepfid.Model, datasets: int, seed: int, folder: Path) -> list[pd.DataFrame]:
    truth, parts = DESIGNS[name].truth, []
    for first in range(0, datasets, lme4.BLOCK):
        count = min(lme4.BLOCK, datasets - first)
        path = folder / f"lme4-{model.fingerprint()[:8]}-{seed}-{first}-{count}.csv"
        if not path.exists():
            data = simulate(model, model.space.vector(truth)[None], seed, 0, first, count)
            if (rows := lme4.lme4(name, data, truth, MEASURED - first)) is None:
                print(f"{name}: lme4 is left out, because no Rscript that has it is on the PATH.", flush=True)
                return []
            write_csv(rows, path)
        parts.append(pd.read_csv(path))
    return parts


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description="Misses on each side, on designs where usual intervals fail."
    )
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--datasets", type=int, default=2000)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("outputs/hard"))
    given = parser.parse_args(argv)
    for name in given.designs:
        design, folder = DESIGNS[name], given.out / name
        quantities, _ = design.quantities()
        study = design, quantities, given.datasets, given.seed
        rows = [*theirs(*study, folder), ours(*study, given.workers, folder)]
        table = pd.DataFrame(rows).assign(design=name, datasets=given.datasets)
        write_csv(table, folder / "result.csv")
        print(table.to_string(index=False), flush=True)
    results.write(given.out)


if __name__ == "__main__":
    main()
