"""python -m scripts.bench [NAME ...] writes each benchmark's table to outputs/bench/.

waits:ROW,ROW runs only those rows.
"""

import argparse
from importlib import import_module
from pathlib import Path

import pandas as pd

from scripts.bench.measure import Rows, WrongAnswer, prepare, skipped_if_absent

BENCHMARKS = ("regressions", "dose", "groups", "study", "encoder", "bod", "command", "growth", "gpu", "npe")
BENCHMARKS += ("calibration", "bands", "agreement", "bootstrap", "mixed", "hidden", "simulators")
BENCHMARKS += ("terms", "compilers", "large", "waits", "planning", "dynamics", "responses")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)}; all by default"
    )
    names = parser.parse_args().names or BENCHMARKS
    if unknown := {name.partition(":")[0] for name in names} - set(BENCHMARKS):
        parser.error(f"no benchmark is called {unknown.pop()}")
    prepare()
    folder, wrong = Path("outputs/bench"), 0
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        table = pd.DataFrame()
        try:
            with skipped_if_absent(name):
                table = pd.DataFrame(measured(name, parser))
        except WrongAnswer as error:
            print(f"{name}: no timing, because {error}")
            wrong += 1
        if table.empty:
            continue
        wrong += "wrong" in table
        table.to_csv(folder / f"{name.replace(':', '-')}.csv", index=False)
        print(
            f"\n{name}\n{table.to_string(index=False, float_format='{:.4g}'.format, na_rep='')}", flush=True
        )
    return 1 if wrong else 0


def measured(name: str, parser: argparse.ArgumentParser) -> Rows:
    name, _, rows = name.partition(":")
    benchmark = import_module(f"scripts.bench.{name}")
    if not rows:
        return benchmark.run()
    known = benchmark.ROWS if name == "waits" else {}
    if unknown := set(rows.split(",")) - set(known):
        parser.error(f"{name} has no row {unknown.pop()}; it has {', '.join(known) or 'none that run alone'}")
    return benchmark.run(rows.split(","))


if __name__ == "__main__":
    raise SystemExit(main())
