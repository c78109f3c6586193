"""Tables 3 and 4 with the authors' network and training. They describe one network, so three are trained."""

from experiments.paper.workspace import Workspace

SEEDS = (0, 1, 2)
# This network is slow, and AFC keeps one proposal in twenty, so these studies are smaller than the paper's.
_TABLES = {3: ("no_afc", ["study.draws=400"]), 4: ("afc", ["study.datasets=100", "study.draws=100"])}


def run(workspace: Workspace) -> None:
    for seed in SEEDS:
        for number, (method, keys) in _TABLES.items():
            setup = workspace.setup("experiment=paper_nonlinear", f"training.seed={seed}", *keys)
            table = setup.study([method]).table(errors=True)
            workspace.coverage_table(f"table{number}_authors_seed{seed}", table, setup.model)
