"""What is particular to a family stays in its file, and each name in the table is documented."""

import ast
import re
from pathlib import Path

import pytest

import deepfid
from deepfid.commands.fit import arguments
from deepfid.families.table import COLUMN_FAMILIES, NOISES, TABLE
from deepfid.results.fit_curve import CurveOptions

PACKAGE = Path(deepfid.__file__).parent
NAMES = {name for family in TABLE for name in (family.name, *family.aliases)}
CLASS_MODULES = re.compile(r"deepfid\.families\.(distributions|continuous|counts)")


def special_cases(source):
    """The lines that import a family's class, or compare something with a family's name."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            stem = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            if any(CLASS_MODULES.match(stem + alias.name) for alias in node.names):
                yield node.lineno
        elif isinstance(node, ast.Compare | ast.MatchValue):
            operands = list(ast.iter_child_nodes(node))
            operands += [item for operand in operands for item in getattr(operand, "elts", [])]
            if any(isinstance(operand, ast.Constant) and operand.value in NAMES for operand in operands):
                yield node.lineno


def test_nothing_outside_the_folder_tests_the_name_or_class_of_a_family():
    outside = [path for path in PACKAGE.rglob("*.py") if PACKAGE / "families" not in path.parents]
    assert [f"{path}:{line}" for path in outside for line in special_cases(path.read_text())] == []


@pytest.mark.parametrize(
    "source",
    [
        "noise.kind == 'binomial'",
        "name in ('weibull', 'other')",
        "match name:\n    case 'gev': pass",
        "from deepfid.families.distributions.poisson import Poisson",
        "from deepfid.families import counts",
    ],
)
def test_a_special_case_would_be_seen(source):
    assert list(special_cases(source))


@pytest.mark.parametrize(
    ("names", "docstring"),
    [(NOISES, CurveOptions.__doc__), (COLUMN_FAMILIES, deepfid.fit_family.__doc__)],
    ids=["noise", "column"],
)
def test_each_name_is_in_the_docstring_the_help_and_the_manual(names, docstring):
    manual = "".join(page.read_text() for page in (PACKAGE.parent / "docs").glob("*.md"))
    for text in (docstring, Path(arguments.__file__).read_text(), manual):
        assert [name for name in names if not re.search(rf"\b{name}\b", text)] == []
