"""python -m scripts.bench [NAME ...] writes each benchmark's table to outputs/bench/."""

import argparse
from importlib import import_module
from pathlib import Path

import pandas as pd

from scripts.bench.measure import Absent, WrongAnswer, prepare

BENCHMARKS = ("regressions", "dose", "groups", "study", "encoder", "bod", "command", "growth", "gpu", "npe")
BENCHMARKS += ("calibration", "agreement", "bootstrap", "mixed", "hidden", "simulators")
BENCHMARKS += ("compilers", "large")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)}; all by default"
    )
    names = parser.parse_args().names or BENCHMARKS
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"no benchmark is called {unknown.pop()}")
    prepare()
    folder, wrong = Path("outputs/bench"), 0
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        try:
            table = pd.DataFrame(import_module(f"scripts.bench.{name}").run())
        except Absent as error:
            print(f"{name}: skipped, because {error}")
            continue
        except ModuleNotFoundError as error:
            if str(error.name).startswith(("deepfid", "experiments", "scripts")):
                raise
            print(f"{name}: skipped, because {error.name} is not installed")
            continue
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
