"""Running the examples of a page of the manual. Its blocks share a folder, and its Python a namespace."""

import os
import subprocess
import sys
from pathlib import Path

from scripts.released import ROOT, Page, blocks_of, is_named

RUNNER = """
import subprocess
names = {{"__name__": "__main__"}}
for language, code in {blocks!r}:
    if language == "bash":
        subprocess.run(["bash", "-euc", code], check=True)
    else:
        exec(code, names)
"""


def run_page(page, folder):
    for path, text in page.files:
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_text(text, encoding="utf-8")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return subprocess.run(
        [sys.executable, "-c", RUNNER.format(blocks=page.blocks)],
        cwd=folder,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
        timeout=600,
    )


def todays_page(path):
    blocks = blocks_of(path.read_text(encoding="utf-8"))
    inputs = [file.relative_to(ROOT).as_posix() for file in (ROOT / "experiments").rglob("*.*")]
    named = [name for name in (*inputs, "run.py") if is_named(name, blocks)]
    return Page.of(blocks, {name: (ROOT / name).read_text(encoding="utf-8") for name in named})
