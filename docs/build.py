"""Builds the manual into site/, with the README in front and the formulas as MathML."""

import html
import re
import shutil
import subprocess
from pathlib import Path

from latex2mathml.converter import convert

ROOT = Path(__file__).parents[1]
PAGES, SITE = ROOT / "build/manual", ROOT / "site"
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def gather() -> None:
    shutil.rmtree(PAGES, ignore_errors=True)
    shutil.copytree(ROOT / "docs", PAGES, ignore=shutil.ignore_patterns("*.py", "__pycache__"))
    shutil.copytree(ROOT / "examples", PAGES / "examples", ignore=shutil.ignore_patterns("__*"))
    for name in ("CHANGELOG.md", "CITATION.cff", "LICENSE"):
        shutil.copy(ROOT / name, PAGES)
    shutil.copy(ROOT / "README.md", PAGES / "index.md")
    for page in PAGES.glob("*.md"):
        page.write_text(re.sub(r"\]\((docs|\.\.)/", "](", page.read_text("utf-8")), "utf-8")


def typeset(found: re.Match[str]) -> str:
    """Browsers show MathML by themselves, so the reader needs no script and no network."""
    mathml = convert(html.unescape(found[2]), display="inline" if found[1] == "span" else "block")
    if unknown := re.search(r"\\\w+", mathml):
        raise SystemExit(
            f"latex2mathml does not know {unknown[0]}, in {found[2]}. Write it otherwise."
        )
    # Browsers would space | and / as they do a plus sign.
    return re.sub(r"(<mo[^>]*)(>&#x000(7C|2F);)", r'\1 lspace="0" rspace="0"\2', mathml)


if __name__ == "__main__":
    gather()
    subprocess.run(["zensical", "build", "--clean", "--strict"], cwd=ROOT, check=True)
    for built in SITE.glob("*.html"):
        built.write_text(FORMULA.sub(typeset, built.read_text("utf-8")), "utf-8")
