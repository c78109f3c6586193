"""Tables 1 to 4 with the default settings. The exact distribution has tables of its own."""

from experiments.paper.workspace import Workspace

_TABLES = {
    "laplace": {"no_afc": "table1", "afc": "table2", "exact": "laplace_exact"},
    "nonlinear_q3": {"no_afc": "table3", "afc": "table4", "exact": "nonlinear_exact"},
}


def run(workspace: Workspace) -> None:
    for model, stems in _TABLES.items():
        setup = workspace.setup(f"model={model}")
        table = setup.study(list(stems)).table(errors=True)
        for method, stem in stems.items():
            workspace.coverage_table(stem, table[table["method"] == method], setup.model)
