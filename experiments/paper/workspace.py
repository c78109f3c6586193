"""What the stages share: settings composed from conf/, as `run.py` composes them, and the output folder."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

from deepfid.base.atomic import replacing, write_text
from deepfid.base.seeds import stream
from deepfid.commands.run.config import RunConfig, compose_config
from deepfid.commands.run.inputs import read_inputs
from deepfid.commands.run.steps import find_encoder
from deepfid.fae.autoencoder import FAE
from deepfid.figures.saving import save_figure
from deepfid.files import coverage_tables
from deepfid.files.csv_tables import write_csv
from deepfid.files.paper_values import paper_values
from deepfid.methods.plan import make_plan
from deepfid.methods.sampler import Draws
from deepfid.methods.settings import Settings
from deepfid.models.model import Model
from deepfid.results.fit import Fit
from deepfid.results.infer import infer_quietly
from deepfid.results.studies import blocks
from deepfid.results.studies.coverage import run_study
from deepfid.results.studies.study import Study

_DOCS_DPI = 100
# The config keys of the paper's method, and of our two additions: a second round, or Gauss-Newton steps.
VARIANTS = {
    "as in the paper": ("afc.refine=0", "training.focus=false"),
    "focused": ("afc.refine=0",),
    "refined": (),
}


class Setup:
    """One composed config, with its model, its data and, once needed, its encoder."""

    def __init__(self, config: RunConfig) -> None:
        self.config, self._inputs = config, read_inputs(config)
        self.model, self.observed = self._inputs.model, self._inputs.observed
        self.truths = self._inputs.truths or []
        self.seed, self.level = config.seed, config.study.level

    @cached_property
    def fae(self) -> FAE | None:
        return find_encoder(self.config, self._inputs)

    @property
    def ranges(self) -> Mapping[str, Sequence[float]]:
        return self.config.training.ranges or {}

    def ranges_key(self) -> str:
        """The override that gives another config this one's training ranges."""
        ranges = ",".join(f"{name}:[{low},{high}]" for name, (low, high) in self.ranges.items())
        return f"+training.ranges={{{ranges}}}"

    def fit(self, method: str, data: Tensor | None = None, **more: Any) -> Fit:
        data = self.observed if data is None else data
        options = self._options([method], more)
        return infer_quietly(self.model, data, method, self.config.draws, self.seed, **options)

    def study(self, methods: list[str], **more: Any) -> Study:
        study, cache = self.config.study, self.config.cache
        return run_study(
            *(self.model, self.truths, study.datasets, self.level, methods, self.seed),
            draws=study.draws,
            workers=study.workers,
            cache=cache and cache / "studies",
            **self._options(methods, more),
        )

    def datasets(self, truth: int) -> Tensor:
        """The data sets that `study` meets at one of its truths."""
        truths = torch.stack([self.model.space.vector(point) for point in self.truths])
        return blocks.simulate(self.model, truths, self.seed, truth, 0, self.config.study.datasets)

    def sample(self, method: str, data: Tensor, **more: Any) -> list[Draws]:
        """The draws themselves, which a study does not keep."""
        settings = Settings.of(draws=self.config.study.draws, **self._options([method], more))
        plan = make_plan(self.model, data, method, settings, self.seed)
        return plan.sample(self.model, data, stream(self.seed, "paper", method))

    def _options(self, methods: list[str], more: dict[str, Any]) -> dict[str, Any]:
        encoder = {"fae": self.fae} if {"no_afc", "afc"} & set(methods) else {}
        return self.config.options | {"training": None} | encoder | more


@dataclass(frozen=True)
class Workspace:
    """`overrides` come last in every config. With `docs`, a small copy of each figure goes there."""

    folder: Path
    overrides: tuple[str, ...] = ()
    docs: Path | None = None

    def setup(self, *keys: str) -> Setup:
        cache = f"cache={json.dumps(str(self.folder / 'cache'), ensure_ascii=False)}"
        # The paper's AFC is plain rejection, also where that starves.
        return Setup(compose_config([cache, "afc.sequential=false", *keys, *self.overrides]))

    def coverage_table(self, stem: str, table: pd.DataFrame, model: Model) -> None:
        quoted = paper_values(model)
        coverage_tables.write_tables(self.folder / "tables", table, quoted, stem)
        print(f"\n{stem}\n{coverage_tables.to_terminal(table, quoted)}", flush=True)

    def table(self, stem: str, table: pd.DataFrame) -> None:
        """Write CSV at full precision, and show and write Markdown to four digits."""
        write_csv(table, self.folder / "tables" / f"{stem}.csv")
        body = [[_cell(value) for value in row] for row in table.itertuples(index=False)]
        rows = [list(table.columns), ["---"] * table.shape[1], *body]
        write_text(self.folder / "tables" / f"{stem}.md", "".join(f"| {' | '.join(row)} |\n" for row in rows))
        print(f"\n{stem}\n{pd.DataFrame(body, columns=table.columns).to_string(index=False)}", flush=True)

    def figure(self, stem: str, figure: Figure) -> None:
        save_figure(figure, self.folder / "figures" / stem)
        if self.docs:
            with replacing(self.docs / f"{stem}.png") as temporary:
                figure.savefig(temporary, format="png", dpi=_DOCS_DPI, bbox_inches="tight")


def _cell(value: object) -> str:
    if pd.isna(value):
        return ""
    return f"{value:.4g}" if isinstance(value, float) else str(value)
