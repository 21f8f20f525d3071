"""What every benchmark shares: resumable results, and tables written into the docs."""

from __future__ import annotations

import argparse
import json
import re
import subprocess
import sys
import tarfile
from collections.abc import Callable, Iterable
from importlib import import_module
from io import BytesIO
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Parallel, delayed

ROOT = Path(__file__).resolve().parent.parent
RESULTS = ROOT / "benchmarks" / "results"
FIGURES = ROOT / "docs" / "figures"


def make_parser(description: str | None, draws: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--draws", type=int, default=draws, help="repetitions of each problem")
    parser.add_argument("--jobs", type=int, default=1, help="processes to run at once")
    parser.add_argument("--data", type=Path, help="folder of the public data sets")
    return parser


def read(name: str) -> pd.DataFrame:
    path = RESULTS / f"{name}.jsonl"
    lines = path.read_text().splitlines() if path.exists() else []
    return pd.DataFrame([json.loads(line) for line in lines])


def collect(
    name: str, measure: Callable[..., dict[str, Any]], cases: Iterable[dict[str, Any]], jobs: int
) -> pd.DataFrame:
    """Run the cases that have no stored result yet, and return all stored results.

    Delete ``benchmarks/results/<name>.jsonl`` to measure afresh.
    """
    RESULTS.mkdir(exist_ok=True)
    cases, stored = list(cases), read(name)
    if cases and len(stored):
        done = set(stored[list(cases[0])].itertuples(index=False, name=None))
        cases = [case for case in cases if tuple(case.values()) not in done]
    results = Parallel(jobs, return_as="generator")(delayed(measure)(**case) for case in cases)
    for case, result in zip(cases, results, strict=True):
        with (RESULTS / f"{name}.jsonl").open("a") as file:
            file.write(json.dumps(case | result, default=float) + "\n")
    return read(name)


def measure_revision(revision: str, module: str, *arguments: Any) -> pd.DataFrame:
    """A ``module``'s ``measure(revision, *arguments)``, with a git revision's package.

    It runs in a process that imports that package in place of the checkout's. ``measure`` must
    store its results by :func:`collect`, so that calling it again here only reads them.
    """
    folder = RESULTS / "versions" / revision
    if not folder.exists():
        command = ["git", "-C", str(ROOT), "archive", revision, "econml_krrcate"]
        with tarfile.open(fileobj=BytesIO(subprocess.check_output(command))) as archive:
            archive.extractall(folder, filter="data")
    script = (
        f"import sys; sys.path.insert(0, {str(folder)!r}); from {module} import measure; "
        f"measure({revision!r}, *{arguments!r})"
    )
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)
    return import_module(module).measure(revision, *arguments)


def show(rows: list[dict[str, Any]], note: str = "") -> str:
    """Print a Markdown table, and return it."""
    header = list(rows[0])
    cells = [header, ["---"] + ["---:"] * (len(header) - 1)]
    cells += [[str(row.get(key, "")) for key in header] for row in rows]
    text = "\n".join("| " + " | ".join(line) + " |" for line in cells)
    text += f"\n\n{note}" if note else ""
    print(text, end="\n\n")
    return text


def publish(name: str, rows: list[dict[str, Any]], note: str = "") -> None:
    """Print a Markdown table, and put it between its markers in the docs."""
    text = show(rows, note)
    marked = re.compile(rf"(<!-- {name} -->\n).*?(<!-- /{name} -->)", re.DOTALL)
    for page in (ROOT / "docs").glob("*.md"):
        page.write_text(marked.sub(lambda found: f"{found[1]}{text}\n{found[2]}", page.read_text()))


def published(name: str) -> pd.DataFrame:
    """The table that the docs hold between these markers, as text."""
    pages = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    lines = pages.split(f"<!-- {name} -->")[1].split(f"<!-- /{name} -->")[0].splitlines()
    header, _, *cells = (
        [cell.strip() for cell in line.split("|")[1:-1]] for line in lines if "|" in line
    )
    return pd.DataFrame(cells, columns=header)
