"""Commas part file names in a sweep, however the sweep is asked for, and only then."""

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

from deepfid.commands.run.overrides import quote_paths


@pytest.mark.parametrize(
    ("words", "sweep"),
    [
        (["hydra.mode=MULTIRUN"], True),
        (["++hydra.mode=MULTIRUN", "seed=1,2"], True),
        (["experiment=many"], True),
        (["--multi"], True),
        (["experiment=many", "hydra.mode=RUN"], False),
        ([], False),
    ],
)
def test_commas_in_file_names(tmp_path, words, sweep):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment" / "many.yaml").write_text("# @package _global_\nhydra: {mode: MULTIRUN}\n")
    quoted = quote_paths(["--config-dir", str(tmp_path), *words, "data.file=a (1).csv,b.csv"])
    override = OverridesParser.create().parse_override(quoted[-1])
    found = list(override.sweep_iterator()) if override.is_sweep_override() else [override.value()]
    assert [getattr(name, "text", name) for name in found] == (
        ["a (1).csv", "b.csv"] if sweep else ["a (1).csv,b.csv"]
    )
