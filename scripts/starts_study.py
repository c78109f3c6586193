"""How often a fit without starts reaches the best optimum, and what the search costs.

python -m scripts.starts_study nist          # needs the public data beside the checkout
python -m scripts.starts_study simulated --each 20
python -m scripts.starts_study combined      # every named curve with every noise and kind of groups
"""

import argparse
import itertools
import logging
import time

import numpy as np

import deepfid
from deepfid.base.seeds import stream
from deepfid.formula.curve import Curve
from deepfid.results.infer import infer_quietly
from scripts.reference_cases import DATA, Nist, read_nist
from scripts.start_combinations import GROUPINGS, NOISES, draw_combination, shortfall
from scripts.start_problems import NAMED, NAMED_FORMULAS, OTHER_FORMULAS, draw_problem, excess

DIGITS = 1e-6
CLOSE = 1  # in log likelihood: no other solution, though a climb may stall at a kink
ROUNDING = 1e-15  # of each response, which is all that is left of the residuals in Lanczos1


def whole_fit(problem: Nist, start: dict[str, float] | None) -> tuple[bool, str, float]:
    """Whether its least-squares point has the certified sum of squares; its warnings; its CPU seconds."""
    began = time.process_time()
    try:
        fit = deepfid.fit_curve(problem.formula, problem.frame, start, calibrate=False)
    except deepfid.DeepfidError as error:
        return False, f"error: {error.cause}", time.process_time() - began
    seconds = time.process_time() - began
    point = [[fit.least_squares.get(name, 1.0) for name in fit.names]]
    squares = float(np.sum((fit.curve.mean(point, problem.frame)[0].numpy() - fit.observed) ** 2))
    rounding = 2 * ROUNDING * np.linalg.norm(fit.observed) * problem.squares**0.5
    reached = abs(squares - problem.squares) <= DIGITS * problem.squares + rounding
    return reached, " ".join(sorted({doubt.code for doubt in fit.warnings})), seconds


def plain_seconds(problem: Nist) -> float:
    """A fit from NIST's nearer start, with no search at all."""
    began = time.process_time()
    curve = Curve.of(problem.formula, problem.frame, problem.start)
    infer_quietly(curve.model, curve.observed, "auto", 4000, 0, calibrate=False)
    return time.process_time() - began


def nist() -> None:
    problems = {path.stem: read_nist(path) for path in sorted(DATA.glob("nist/*.dat"))}
    if not problems:
        raise SystemExit(f"There are no NIST files in {DATA / 'nist'}.")
    plain_seconds(problems["Misra1a"])  # The first fit also loads code.
    print("problem    no start  far start  plain s  no start s  warnings with no start")
    rows = []
    for name, problem in problems.items():
        plain, (bare, codes, seconds) = plain_seconds(problem), whole_fit(problem, None)
        far = whole_fit(problem, problem.far_start)[0]
        rows.append((bare, far, seconds / plain - 1))
        print(f"{name:10} {bare!s:9} {far!s:10} {plain:7.2f} {seconds:11.2f}  {codes}", flush=True)
    bare, far, added = np.array(rows).T
    print(f"Of {len(rows)}: {bare.sum():.0f} with no start, {far.sum():.0f} from the far start.")
    print(f"Search adds {np.median(added):.2f} times a plain fit at the median, {added.max():.2f} at most.")


def simulated(each: int, seed: int) -> None:
    for title, formulas in (("named curves", NAMED_FORMULAS), ("other curves", OTHER_FORMULAS)):
        total = 0
        for formula, ranges in formulas.items():
            excesses = [excess(draw_problem(formula, ranges, stream(seed, formula, i))) for i in range(each)]
            misses = [f"{value:.2g}" for value in excesses if not value <= DIGITS]
            total += each - len(misses)
            print(
                f"{each - len(misses):4} {formula}" + f"; worse by {', '.join(misses)}" * bool(misses),
                flush=True,
            )
        print(
            f"{total} of {each * len(formulas)} {title} reach the optimum that a start at the truth does.\n"
        )


def combined(seed: int) -> None:
    every = itertools.product(NAMED, NOISES, GROUPINGS)
    cases, reached = [case for case in every if case[1:] != ("laplace", "random")], 0  # That is refused.
    for case in cases:
        try:
            lacking, codes = shortfall(draw_combination(*case, stream(seed, *case)))
        except deepfid.DeepfidError as error:
            lacking, codes = np.inf, [error.cause]
        reached += lacking < CLOSE
        print(f"{', '.join(case):45} {lacking:8.2f}  {' '.join(codes)}", flush=True)
    print(f"{reached} of {len(cases)} come within {CLOSE} of the log likelihood that the truth leads to.")


def main() -> None:
    parser = argparse.ArgumentParser(description="Study the search for starts.")
    parser.add_argument("study", choices=("nist", "simulated", "combined"))
    parser.add_argument("--each", type=int, default=20, help="data sets for each simulated curve")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    logging.getLogger("deepfid").disabled = True
    if arguments.study == "nist":
        nist()
    elif arguments.study == "combined":
        combined(arguments.seed)
    else:
        simulated(arguments.each, arguments.seed)


if __name__ == "__main__":
    main()
