"""Reports in a real browser. ``make browser`` runs this, with screenshots in build/reports."""

import os
import shutil
from pathlib import Path

import pytest

from tests.reports import AWKWARD, KINDS, NAMES, analyze

FOLDER = Path(__file__).parent.parent / "build" / "reports"
FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
OUT_OF_BOUNDS = """() => [...document.querySelectorAll("article *")].filter(own => {
    const box = own.getBoundingClientRect();
    return box.width && (box.left < -0.5 || box.right > innerWidth + 0.5);
}).map(own => own.outerHTML.slice(0, 80))"""

pytestmark = pytest.mark.filterwarnings("ignore::econml_krrcate.OverlapWarning")


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright  # here, as `make test` imports this file

    path = os.environ.get("CHROMIUM") or shutil.which("chromium")
    assert path, "Install Chromium, or give its path in the variable CHROMIUM."
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=path, args=FLAGS, chromium_sandbox=not is_root
        )


@pytest.mark.parametrize("names", [NAMES, AWKWARD], ids=["plain", "awkward"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_report_fits_the_screen_and_loads_nothing(browser, kind, names, request):
    FOLDER.mkdir(parents=True, exist_ok=True)
    report = analyze(*KINDS[kind](names=names), folds=2).report(by=names["town"], cost=0.5)
    file = report.save(FOLDER / f"{request.node.callspec.id}.html")
    for width in (390, 1280):
        page, requests, faults = browser.new_page(viewport={"width": width, "height": 800}), [], []
        page.on("request", lambda own, seen=requests: seen.append(own.url))
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda own, seen=faults: seen.append(str(own)))
        page.goto(file.as_uri())
        page.screenshot(path=file.with_name(f"{file.stem}-{width}.png"), full_page=True)
        page.evaluate("document.querySelectorAll('details').forEach(own => own.open = true)")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.evaluate(OUT_OF_BOUNDS) == []
        text = page.inner_text("article").replace("\u200e", "")
        for name in (names["y"], names["t"], names["age"], names["town"], *names["towns"]):
            assert name in text
        assert page.locator("script, img, i:not(.legend i)").count() == 0
        plots = page.locator("svg").all()
        assert len(plots) > 3
        assert all(own.get_attribute("aria-label") and own.is_visible() for own in plots)
        assert (requests, faults) == ([file.as_uri()], [])
        page.close()
