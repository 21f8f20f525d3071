"""How often a report says that a constant effect varies, and what a report costs."""

from __future__ import annotations

import re
import shutil
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import records
from tests.browser import FLAGS
from tests.reports import KINDS, Page

LARGE, SMALL, FIRST_SEED = 10_000, 400, 1000
MORE_COLUMNS = 8
SIDE_BY_SIDE = """
.krrcate { max-width: none !important; columns: 2; column-gap: 3em; }
section:not([data-part=answer], [data-part=groups]) { display: none; }
[data-part=groups] { break-before: column; }
"""


def _widened(given: dict[str, Any], seed: int) -> dict[str, Any]:
    """With further columns that play no part."""
    noise = np.random.default_rng([seed, 1]).normal(size=(MORE_COLUMNS, len(given["X"])))
    return given | {"X": given["X"].assign(**{f"x{j}": own for j, own in enumerate(noise)})}


def constant(kind: str, draw: int) -> dict[str, Any]:
    """The verdict comes from the fit's test, so two folds serve as well as five."""
    est, given = KINDS[kind](SMALL, FIRST_SEED + draw, varies=0.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        page = Page(est.fit(**given).analyze(**given, folds=2).report())
    return {
        "varies": "There is evidence that the effect varies" in page.parts["variation"],
        "names": "Found in the data" in page.parts["groups"],
        "cautions": page.parts["answer"].startswith("Caution"),
    }


def cost(kind: str) -> dict[str, Any]:
    constant(kind, 0)  # so that neither time includes loading compiled code
    est, given = KINDS[kind](LARGE, FIRST_SEED)
    given, start = _widened(given, FIRST_SEED), time.process_time()
    est.set_params(n_jobs=1).fit(**given)
    fitted = time.process_time()
    html = est.analyze(**given).report(by="town", cost=0.5).html
    return {
        "fit": fitted - start,
        "report": time.process_time() - fitted,
        "size": len(html.encode()),
    }


def picture() -> None:
    """Two sections of the report that the README's example writes."""
    from playwright.sync_api import sync_playwright

    code = re.findall(r"```python\n(.*?)```", (records.ROOT / "README.md").read_text(), re.DOTALL)
    with tempfile.TemporaryDirectory() as folder:
        exec(code[0].replace("report.html", (file := Path(folder, "report.html")).as_posix()), {})
        html = file.read_text("utf-8")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=FLAGS)
        page = browser.new_page(viewport={"width": 1400, "height": 400})
        page.set_content(html.replace("</style>", f"{SIDE_BY_SIDE}</style>"))
        page.screenshot(path=records.FIGURES / "report.png", full_page=True)


def main() -> None:
    parser = records.make_parser(__doc__, draws=17)
    parser.add_argument("--picture", action="store_true", help="only redraw the README's picture")
    if (options := parser.parse_args()).picture:
        return picture()
    cases = [{"kind": kind, "draw": k} for k in range(options.draws) for kind in KINDS]
    said = records.collect("report_constant", constant, cases, options.jobs).groupby("kind")
    costs = records.collect("report_cost", cost, [{"kind": kind} for kind in KINDS], 1)
    rows = [
        {
            "Study": own.kind.replace("_", " "),
            "Constant effects said to vary": "{} of {}".format(
                said["varies"].sum()[own.kind], said.size()[own.kind]
            ),
            "Fit, seconds": f"{own.fit:.1f}",
            "Report, in fits": f"{own.report / own.fit:.1f}",
            "kB": f"{own.size / 1000:.0f}",
        }
        for own in costs.itertuples()
    ]
    records.publish("reports", rows)


if __name__ == "__main__":
    main()
