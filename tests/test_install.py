"""The built wheel, and the code in the README and the manual."""

import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parent.parent
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python\n" in page.read_text()
]


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


def test_the_wheel_adds_files_to_dowhy_and_overwrites_none(tmp_path):
    from importlib.metadata import files

    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    names = set(zipfile.ZipFile(wheel).namelist())
    assert {"econml_krrcate/py.typed", "dowhy_integration/py.typed"} <= names
    assert len([name for name in names if name.startswith("dowhy/")]) == len(
        list(ROOT.glob("shims/*/*.py"))
    )
    assert not names & {str(path) for path in files("dowhy")}


def test_dowhy_finds_us_in_a_fresh_process_with_no_import(tmp_path):
    code = """
from dowhy import causal_estimators, causal_refuters
print(causal_estimators.get_class_object("krrcate_estimator").__name__)
print(causal_refuters.get_class_object("cate_placebo_refuter").__name__)
"""
    output = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert output.stdout.split() == ["KrrcateEstimator", "CatePlaceboRefuter"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_docs_run_with_no_warning_of_ours(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile(code_of(page), page.name, "exec"), {"__name__": "docs"})
    assert capsys.readouterr().out


def test_the_tools_table_names_real_tests():
    named = re.findall(r"`(test_\w+)::(test_\w+)`", (ROOT / "docs" / "tools.md").read_text())
    assert len(named) > 15
    for module, test in named:
        assert f"def {test}(" in (ROOT / "tests" / f"{module}.py").read_text()
