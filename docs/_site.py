"""MkDocs hooks: the README as the front page, the API's docstrings, and formulas as MathML."""

import html
import logging
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

README = Path(__file__).parent.parent / "README.md"
PACKAGES = ["econml_krrcate", "dowhy_integration"]
log = logging.getLogger("mkdocs.hooks")


def on_config(config):
    """Order the pages as the README lists them."""
    tables = "".join(re.findall(r"^\|.*", README.read_text(), re.MULTILINE))
    listed = re.findall(r"\]\(docs/([\w-]+\.md)\)", tables)
    present = sorted(page.name for page in Path(config.docs_dir).glob("*.md"))
    config.nav = ["index.md", *dict.fromkeys(listed + present)]


def _front_page_link(match):
    text, target = match.groups()
    if target.startswith(("docs/", "#", "https://")):
        return f"[{text}]({target.removeprefix('docs/')})"
    if not (README.parent / target).exists():
        log.warning("README.md links to %s, which does not exist.", target)
    return text  # a file of the repository, which the site lacks


def on_files(files, config):
    content = re.sub(r"\[([^\]]*)\]\(([^)\s]+)\)", _front_page_link, README.read_text())
    files.append(File.generated(config, "index.md", content=content))


def on_page_markdown(markdown, page, **_):
    """End the API page with the docstring of every name in the packages' ``__all__``."""
    if page.file.src_uri != "api.md":
        return markdown
    blocks = (f"\n::: {name}\n    options:\n      show_submodules: true\n" for name in PACKAGES)
    return markdown + "".join(blocks)


def on_page_content(content, page, **_):
    def render(match):
        formula = html.unescape(match[2])
        markup = convert(formula, display="block" if match[1] == "div" else "inline")
        if unknown := re.findall(r"\\[A-Za-z]+", markup):
            log.warning("%s has a formula with the unknown %s.", page.file.src_uri, unknown)
        return markup

    formulas = r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>'
    content = re.sub(formulas, render, content, flags=re.DOTALL)
    return re.sub(r":(?:class|func|meth):(?=<code>)", "", content)
