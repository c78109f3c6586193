"""Run the hard designs. Finished blocks are kept, so the same command resumes.

python -m experiments.hard --out outputs/hard
"""

import argparse
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

import deepfid
from deepfid.base.atomic import write_text
from deepfid.base.devices import threads
from deepfid.base.seeds import stream
from deepfid.files.csv_tables import write_csv
from deepfid.results.studies.blocks import simulate
from deepfid.results.studies.records import MEASURED
from experiments.hard import lme4, results
from experiments.hard.designs import DESIGNS
from experiments.hard.peers import LEVEL, peers

PEER_BLOCK = 250  # data sets that the peers take at once


def ours(name: str, datasets: int, seed: int, workers: int, folder: Path) -> pd.DataFrame:
    """deepfid with its default options: one study, which serves every level."""
    design = DESIGNS[name]
    quantities, which = design.quantities()
    options = {"derive": quantities.derived, "only": [quantities.names[which]], "workers": workers}
    study = deepfid.run_study(
        quantities.model, design.truth, datasets, LEVEL, seed=seed, progress=True, cache=folder, **options
    )
    table = pd.concat(study.table(level, errors=True) for level in results.MOST)
    failed = (datasets * (1 - table["coverage"] - table["above"] - table["below"])).round().astype(int)
    table = table.assign(method="deepfid", failed=failed, length=table["median_length"])
    return table[["method", "level", "above", "below", "failed", "length", "calibrated"]]


def theirs(name: str, datasets: int, seed: int, folder: Path) -> pd.DataFrame:
    """The other methods, on the data sets of deepfid's study."""
    design, parts = DESIGNS[name], []
    quantities, which = design.quantities()
    model, truth = quantities.model, quantities.model.space.vector(design.truth)
    with_lme4 = name in lme4.GROUPED and lme4.installed()
    if name in lme4.GROUPED and not with_lme4:
        print(f"{name}: lme4 is left out, because no Rscript that has it is on the PATH.", flush=True)
    for first in range(0, datasets, PEER_BLOCK):
        count = min(PEER_BLOCK, datasets - first)
        data = simulate(model, truth[None], seed, 0, first, count)
        key = f"{model.fingerprint()[:8]}-{seed}-{first}-{count}.csv"
        if not (path := folder / f"confidence-{key}").exists():
            with threads(1):
                write_csv(peers(quantities, which, data, truth, first, stream(seed, "peers", first)), path)
        if with_lme4 and not (path := folder / f"confidence-lme4-{key}").exists():
            write_csv(lme4.lme4(name, data, design.truth, MEASURED - first), path)
        parts += [pd.read_csv(path) for path in sorted(folder.glob(f"confidence-*{key}"))]
    methods = pd.concat(parts).groupby("method", sort=False)
    return pd.DataFrame(results.shares(*method, level) for method in methods for level in results.MOST)


@contextmanager
def timed(path: Path) -> Iterator[None]:
    """Add the CPU seconds of a step, its finished child processes included, to those of earlier runs."""

    def clock() -> float:
        return time.process_time() + os.times().children_user + os.times().children_system

    began = clock() - (float(path.read_text()) if path.exists() else 0.0)
    try:
        yield
    finally:
        write_text(path, f"{clock() - began:.1f}\n")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description="Misses on each side, on designs where usual intervals fail."
    )
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--datasets", type=int, default=2000)
    parser.add_argument("--no-peers", action="store_true", help="run deepfid alone")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("outputs/hard"))
    given = parser.parse_args(argv)
    for name in given.designs:
        folder = given.out / name
        folder.mkdir(parents=True, exist_ok=True)
        with timed(folder / "deepfid.seconds"):
            parts = [ours(name, given.datasets, given.seed, given.workers, folder)]
        if not given.no_peers:
            with timed(folder / "peers.seconds"):
                parts.append(theirs(name, given.datasets, given.seed, folder))
        table = pd.concat(parts).assign(design=name, datasets=given.datasets)
        write_csv(table, folder / "result.csv")
        print(table.to_string(index=False), flush=True)
    print(results.write(given.out))


if __name__ == "__main__":
    main()
