"""The examples of each released manual, kept in tests/samples so that running them needs no git history.

To add a release, add its commit to RELEASES. `make released` then writes its file, which is to be committed.
"""

import ast
import json
import re
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, TypedDict

from deepfid.base.atomic import write_text

RELEASES = [
    "72d99674d2178dd1cac4b467b870cd6ac9c22a44",
    "9f2dfa663105f77c8af9fab2d7ee8559f8757ab6",
]
ROOT = Path(__file__).resolve().parents[1]
Definition = ast.ClassDef | ast.FunctionDef


class Manual(TypedDict):
    pages: dict[str, list[list[str]]]  # the language and code of each block
    files: dict[str, str]  # of the checkout, where a block names them
    docstrings: dict[str, str]  # the examples of the API page
    names: list[str]  # the dotted names in the pages, prose included


class Page(NamedTuple):
    """All that decides what a page's examples do."""

    blocks: tuple[tuple[str, ...], ...]
    files: tuple[tuple[str, str], ...]

    @classmethod
    def of(cls, blocks: list[list[str]], files: dict[str, str]) -> "Page":
        needed = [(path, text) for path, text in sorted(files.items()) if is_named(path, blocks)]
        return cls(tuple(map(tuple, blocks)), tuple(needed))


def blocks_of(markdown: str) -> list[list[str]]:
    """The blocks that are meant to run. Those marked sh or text install things, or take hours."""
    return [list(block) for block in re.findall(r"^```(python|bash)\n(.*?)^```", markdown, re.M | re.S)]


def is_named(path: str, blocks: list[list[str]]) -> bool:
    return any(path in code for _, code in blocks)


def sample_path(commit: str) -> Path:
    return ROOT / "tests" / "samples" / f"manual-{commit[:7]}.json"


def read_manual(commit: str) -> Manual:
    return json.loads(sample_path(commit).read_text(encoding="utf-8"))


def distinct_pages() -> dict[Page, str]:
    """Each page of any release once, with a label."""
    labels: dict[Page, str] = {}
    for commit in RELEASES:
        manual = read_manual(commit)
        for path, blocks in manual["pages"].items():
            labels.setdefault(Page.of(blocks, manual["files"]), f"{commit[:7]}-{Path(path).name}")
    return labels


def in_history(commit: str) -> bool:
    try:
        _git("cat-file", "-e", f"{commit}^{{tree}}")
    except (OSError, subprocess.CalledProcessError):
        return False
    return True


def extract_manual(commit: str) -> Manual:
    def read(path: str) -> str:
        return _git("show", f"{commit}:{path}")

    paths = _git("ls-tree", "-r", "--name-only", commit).splitlines()
    texts = {path: read(path) for path in paths if re.fullmatch(r"README\.md|docs/.*\.md", path)}
    pages = {path: blocks_of(text) for path, text in texts.items() if blocks_of(text)}
    blocks = [block for page in pages.values() for block in page]
    inputs = [path for path in paths if path.startswith("experiments/") or path == "run.py"]
    listed = set(re.findall(r"^::: \S+\.(\w+)$", texts.get("docs/api.md", ""), re.M))
    modules = [path for path in paths if listed and re.fullmatch(r"deepfid/.*\.py", path)]
    nodes = [node for path in modules for node in ast.parse(read(path)).body]
    shown = [node for node in nodes if isinstance(node, Definition) and node.name in listed]
    return Manual(
        pages=pages,
        files={path: read(path) for path in inputs if is_named(path, blocks)},
        docstrings=dict(example for node in shown for example in _examples(node, node.name)),
        names=sorted(set(re.findall(r"(?<![\w./])deepfid(?:\.\w+)+", "\n".join(texts.values())))),
    )


def _examples(parent: Definition, label: str) -> Iterator[tuple[str, str]]:
    if ">>>" in (docstring := ast.get_docstring(parent) or ""):
        yield label, docstring[docstring.rfind("\n", 0, docstring.index(">>>")) + 1 :]
    for node in parent.body:
        if isinstance(node, Definition):
            yield from _examples(node, f"{label}.{node.name}")


def _git(*arguments: str) -> str:
    return subprocess.run(
        ["git", *arguments], cwd=ROOT, capture_output=True, check=True, encoding="utf-8", timeout=60
    ).stdout


def main() -> None:
    for commit in RELEASES:
        if (path := sample_path(commit)).exists():
            continue
        if not in_history(commit):
            raise SystemExit(f"{path} is missing, and git does not hold {commit}. Fetch the whole history.")
        write_text(path, json.dumps(extract_manual(commit), indent=1) + "\n")
        print(f"Wrote {path}. Commit it.")


if __name__ == "__main__":
    main()
