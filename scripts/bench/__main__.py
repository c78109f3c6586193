"""python -m scripts.bench [NAME ...] writes each benchmark's table to outputs/bench/."""

import argparse
import logging
from importlib import import_module
from pathlib import Path

import pandas as pd
import torch

from scripts.bench.measure import WrongAnswer

BENCHMARKS = ("regressions", "study", "encoder", "bod", "command", "growth", "gpu", "npe")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)}; all by default"
    )
    names = parser.parse_args().names or BENCHMARKS
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"no benchmark is called {unknown.pop()}")
    torch.set_num_threads(1)
    logging.getLogger("deepfid").setLevel(logging.ERROR)
    folder, wrong = Path("outputs/bench"), 0
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        try:
            table = pd.DataFrame(import_module(f"scripts.bench.{name}").run())
        except WrongAnswer as error:
            print(f"{name}: no timing, because {error}")
            wrong += 1
            continue
        table.to_csv(folder / f"{name}.csv", index=False)
        print(
            f"\n{name}\n{table.to_string(index=False, float_format='{:.4g}'.format, na_rep='')}", flush=True
        )
    return 1 if wrong else 0


if __name__ == "__main__":
    raise SystemExit(main())
