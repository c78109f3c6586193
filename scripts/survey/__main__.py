"""Fit seeded random problems with default options, and list what went wrong: `make survey`.

Each outcome is a file, so a survey that is stopped goes on where it was. The exit code is 1 after a crash
or an absurd interval.
"""

import argparse
import os
import shlex
import sys
from pathlib import Path

from deepfid.base.atomic import write_text
from deepfid.base.errors import DeepfidError
from scripts.survey.kinds import problem_number
from scripts.survey.running import read_outcome, run_problems, source_digest
from scripts.survey.summary import has_failed, summary_lines
from scripts.survey.trial import Outcome


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m scripts.survey", description=__doc__)
    parser.add_argument("--problems", type=int, default=1000, help="how many")
    parser.add_argument("--seed", type=int, default=0, help="each gives other problems")
    parser.add_argument("--kinds", nargs="+", help="only the problems of these kinds, such as curve")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--patience", type=int, default=40, help="CPU seconds for one problem")
    parser.add_argument("--out", type=Path, default=Path("outputs/survey"))
    parser.add_argument(
        "--again", action="store_true", help="repeat the problems that were flagged or warned"
    )
    parser.add_argument("--show", type=int, metavar="N", help="write problem N's table, and print its fit")
    options = parser.parse_args(arguments)
    folder = options.out / f"seed-{options.seed}"
    folder.mkdir(parents=True, exist_ok=True)
    if options.show is not None:
        _show(options.show, options.seed, folder)
        return 0
    numbers = list(range(options.problems))
    if options.kinds:
        numbers = [number for number in numbers if problem_number(number, options.seed).kind in options.kinds]
    waiting = [number for number in numbers if _is_wanted(read_outcome(folder, number), options.again)]
    run_problems(waiting, options.seed, folder, options.workers, options.patience)
    outcomes = [outcome for number in numbers if (outcome := read_outcome(folder, number))]
    call = "python -m scripts.survey" + (f" --seed {options.seed}" if options.seed else "")
    print(*summary_lines(outcomes, lambda number: f"{call} --show {number}"), sep="\n")
    source = source_digest()
    if stale := sum(outcome.source != source for outcome in outcomes):
        print(f"{stale} outcomes are from other code. Delete {folder} to repeat them.")
    return int(has_failed(outcomes))


def _show(number: int, seed: int, folder: Path) -> None:
    problem, file = problem_number(number, seed), folder / f"{number}.csv"
    write_text(file, problem.table.to_csv(index=False))
    print(problem, shlex.join(["deepfid", *problem.arguments(file)]), f"Truth: {problem.truth}", sep="\n")
    try:
        print(*problem.fit(), sep="\n")
    except DeepfidError as error:
        print(f"Refused: {error}")


def _is_wanted(outcome: Outcome | None, again: bool) -> bool:
    return outcome is None or (again and bool(outcome.flags or outcome.warnings))


if __name__ == "__main__":
    sys.exit(main())
