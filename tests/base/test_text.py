import csv
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from deepfid.base.text import latex, markdown
from deepfid.files.csv_tables import csv_cell, from_csv_cell, write_csv


def test_a_csv_keeps_formulas_as_text_and_numbers_exact(tmp_path):
    texts = ["=1+1", "+a", "-b", "@c", " =d", "\t=e", "f\r=g", "-5", "plain"]
    numbers = -np.random.default_rng(0).exponential(size=len(texts)) * 1e-9
    write_csv(pd.DataFrame({"=name": texts, "value": numbers}), tmp_path / "t.csv")
    with (tmp_path / "t.csv").open(newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["'=name", "value"]
    assert [row[0] for row in rows] == ["'" + text for text in texts[:6]] + texts[6:]
    assert [float(row[1]) for row in rows] == list(numbers)


@given(st.text("'=+-@ \t1.ea"))
def test_the_csv_guard_can_be_undone(text):
    assert from_csv_cell(csv_cell(text)) == text


@pytest.mark.parametrize(
    ("escape", "text", "escaped"),
    [
        (latex, "a_b% $x$ & #1", r"a\_b\% \$x\$ \& \#1"),
        (latex, r"\input{x}^~", r"\textbackslash{}input\{x\}\textasciicircum{}\textasciitilde{}"),
        (latex, "[1]\n<b>", r"{[}1{]} \textless{}b\textgreater{}"),
        (latex, "θ₁ Δt ω²", r"$\theta$\textsubscript{1} $\Delta$t $\omega$\textsuperscript{2}"),
        (latex, "Größe µ 率", r"Gr\"{o}{\ss}e $\mu$ {[}U+7387{]}"),
        (markdown, "a|b\n<script> $x$ *c*", r"a\|b \<script\> \$x\$ \*c\*"),
    ],
)
def test_markup_is_escaped(escape, text, escaped):
    assert escape(text) == escaped


@given(st.text())
def test_latex_is_ascii(text):
    assert latex(text).isascii()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_any_name_compiles_under_pdflatex(tmp_path):
    names = [chr(code) for code in (*range(32, 0x500), *range(0x1E00, 0x2300), 0x7387, 0x1D703)]
    names += [f"{letter}\u0302\u0323" for letter in "xθ²&"]
    body = "\n\n".join(latex(name) for name in names)
    (tmp_path / "t.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "t.tex"]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120)
    assert ended.returncode == 0, ended.stdout[-500:]
