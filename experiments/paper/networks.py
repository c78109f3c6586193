"""Tables 3 and 4 with the authors' network and training. They describe one network, so three are trained."""

from experiments.paper.workspace import Workspace

SEEDS = (0, 1, 2)
# This network inverts some 25,000 proposals a second, and AFC keeps one in twenty. So few draws pull the ends of
# an interval in a little, which lowers coverage by 0.009.
AFC_DRAWS = 200


def run(workspace: Workspace) -> None:
    for seed in SEEDS:
        for method, number, keys in (("no_afc", 3, []), ("afc", 4, [f"study.draws={AFC_DRAWS}"])):
            setup = workspace.setup("experiment=paper_nonlinear", f"training.seed={seed}", *keys)
            table = setup.study([method]).table(errors=True)
            workspace.coverage_table(f"table{number}_authors_seed{seed}", table, setup.model)
