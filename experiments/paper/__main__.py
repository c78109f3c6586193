"""Regenerate the paper's tables and figures, and test its claims.

    python -m experiments.paper tables            # Tables 1 to 4
    python -m experiments.paper all               # every stage
    python -m experiments.paper bod losses --set seed=1

Settings come from conf/. Encoders and finished parts of studies are kept under the output folder, so a run
that was interrupted resumes.
"""

import argparse
import sys
import time
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from deepfid.base.errors import DeepfidError

STAGES = {
    "tables": "Tables 1 to 4 with deepfid's defaults, and the exact distribution beside them",
    "networks": "Tables 3 and 4 with the authors' network, over three training seeds",
    "table4": "Table 4 with the authors' network, against the threshold",
    "exact": "the exact method against quadrature on 2,000 data sets",
    "curves": "the Laplace and nonlinear figures",
    "bod": "the BOD contours and marginal curves",
    "thinnest": "claim: the FAE's BOD region is the thinnest",
    "losses": "claim: both loss terms beat either alone",
    "thresholds": "claim: AFC nears the exact distribution as the threshold falls",
    "outside": "claim: the truth must lie in the training range",
}


def main(arguments: Sequence[str] | None = None) -> int:
    given = _parser().parse_args(arguments)
    from experiments.paper.workspace import Workspace

    workspace = Workspace(given.out, tuple(given.set), given.docs)
    try:
        for stage in STAGES if "all" in given.stages else given.stages:
            print(f"\n== {stage}: {STAGES[stage]}", flush=True)
            start = time.process_time()
            import_module(f"experiments.paper.{stage}").run(workspace)
            print(f"== {stage} took {time.process_time() - start:.0f} CPU seconds", flush=True)
    except DeepfidError as error:
        print(f"Error: {error}", file=sys.stderr)
        return error.exit_code
    except KeyboardInterrupt:
        print("Interrupted. Run the same command to resume.", file=sys.stderr)
        return 130
    print(f"\nWritten to {given.out}/tables and {given.out}/figures.")
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.paper",
        description=__doc__,
        epilog="stages:\n" + "\n".join(f"  {name:11} {job}" for name, job in STAGES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "stages", nargs="+", choices=["all", *STAGES], metavar="STAGE", help="all, or some below"
    )
    parser.add_argument("--out", type=Path, default=Path("outputs/paper"), help="default: %(default)s")
    parser.add_argument(
        "--set", nargs="+", default=[], metavar="KEY=VALUE", help="config keys, for every stage"
    )
    parser.add_argument("--docs", type=Path, metavar="DIR", help="also put a small PNG of each figure here")
    return parser


if __name__ == "__main__":
    sys.exit(main())
