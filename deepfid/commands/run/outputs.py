"""What a run writes beside the files of every fit: tables, figures, the encoder, and TensorBoard's log."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from omegaconf import OmegaConf

from deepfid.base.atomic import write_text
from deepfid.base.progress import stage
from deepfid.commands.run.config import RunConfig
from deepfid.commands.run.inputs import Inputs
from deepfid.commands.run.steps import estimator_of, gaps_to_exact, run_key
from deepfid.commands.run.tensorboard_log import EVENTS, TensorBoardLog
from deepfid.fae.autoencoder import FAE
from deepfid.figures.calibration import calibration_plot
from deepfid.figures.curves import confidence_curves
from deepfid.figures.losses import loss_plot
from deepfid.figures.saving import save_figure
from deepfid.files.coverage_tables import write_tables
from deepfid.files.jobs import INCIDENTAL
from deepfid.files.paper_values import paper_values
from deepfid.files.run_folder import RECORD, claim_folder, write_fits
from deepfid.results.fit import Fit
from deepfid.results.studies.study import Study

ENCODER, ESTIMATOR = "encoder.safetensors", "estimator.safetensors"
_FIGURES = ("confidence_curves", "calibration", "training", "learning")
_WRITTEN = (
    ENCODER,
    ESTIMATOR,
    *(f"tables/coverage.{suffix}" for suffix in ("csv", "md", "tex")),
    *(f"figures/{name}.{suffix}" for name in _FIGURES for suffix in ("pdf", "png")),
)


class RunFiles:
    """The folder of one run. `board` takes the loss terms while the encoder trains."""

    def __init__(self, folder: Path, config: RunConfig, inputs: Inputs) -> None:
        self.folder, self.config, self.inputs = folder, config, inputs
        self.board = TensorBoardLog(folder)

    @stage("writing the results")
    def write(self, fits: list[Fit], study: Study | None, fae: FAE | None) -> None:
        """Write everything, with run.json last, as the sign that the rest is whole."""
        folder, config, inputs = self.folder, self.config, self.inputs
        figures = self._figures(fits, study, fae)
        self._clear()
        write_text(folder / ".hydra" / "config.yaml", OmegaConf.to_yaml(config.values))
        if fae is not None:
            (fae.unfocused or fae).save(folder / ENCODER)  # Only the first round serves other data.
        if (estimator := estimator_of(fits)) is not None:
            estimator.save(folder / ESTIMATOR)
        if study is not None:
            write_tables(folder / "tables", study.table(errors=True), paper_values(inputs.model))
        for name, figure in figures.items():
            self.board.picture(save_figure(figure, folder / "figures" / name)[-1])
        gaps = gaps_to_exact(config, inputs, fits)
        self._log(fits, study, fae, gaps)
        extra = {
            "key": run_key(config, inputs),
            "config": config.values,
            "data": inputs.source,
            "encoder": fae and {"error": fae.error, "ranges": fae.ranges, "epochs": len(fae.history)},
            "estimator": estimator and {**estimator.record, "ranges": estimator.ranges},
            "study": study and study.diagnostics,
            "gap_to_exact": gaps,
        }
        titles = {"training": "Training of the encoder", "learning": "Training of the estimator"}
        training = {title: figures[name] for name, title in titles.items() if name in figures} or None
        level, overwrite = config.study.level, config.values["overwrite"]
        write_fits(
            folder, fits, level, study, extra, warnings=inputs.doubts, figures=training, overwrite=overwrite
        )

    def _figures(self, fits: list[Fit], study: Study | None, fae: FAE | None) -> dict[str, Figure]:
        samples, level = {fit.method: fit.samples for fit in fits}, self.config.study.level
        curves = {fit.method: fit.record(level).curves for fit in fits}
        drawn = (
            confidence_curves(samples, self.inputs.truth, level, curves),
            calibration_plot(study.calibration()) if study else None,
            loss_plot(fae.history) if fae else None,
            loss_plot(estimator.history) if (estimator := estimator_of(fits)) else None,
        )
        return {name: figure for name, figure in zip(_FIGURES, drawn, strict=True) if figure}

    def _clear(self) -> None:
        """Remove what a replaced or an interrupted run left, so that the folder never mixes two."""
        # In the meantime another job may have finished here, or a spreadsheet may have opened a file.
        claim_folder(self.folder, self.config.values["overwrite"])
        earlier_logs = [path for path in self.folder.glob(EVENTS) if path != self.board.path]
        for path in [self.folder / RECORD, *(self.folder / name for name in _WRITTEN), *earlier_logs]:
            path.unlink(missing_ok=True)

    def _log(self, fits: list[Fit], study: Study | None, fae: FAE | None, gaps: Mapping[str, Any]) -> None:
        for row in fae.history if fae else []:
            self.board.epoch(row)
        for fit in fits:
            self.board.diagnostics(fit.method, fit.diagnostics)
            if fit.distances is not None:
                self.board.distances(fit.method, fit.distances)
        for method, diagnostics in study.diagnostics.items() if study else []:
            self.board.diagnostics(f"study_{method}", diagnostics)
        settings = {key: value for key, value in self.config.values.items() if key not in INCIDENTAL}
        metrics = {f"gap_to_exact/{m}/{name}": gap for m in gaps for name, gap in gaps[m].items()}
        self.board.hparams(dict(_flattened(settings)), study and study.table(), metrics)


def _flattened(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key}", value
