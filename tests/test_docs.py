"""Runs the Python examples of each page, in order, as one program."""

import re
from pathlib import Path

import pytest

import srkcd_optax as so

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TRAINERS = ROOT / "docs/trainers.md"


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def run(page):
    program = "\n".join(examples(page))
    assert "assert" in program
    exec(compile(program, str(page), "exec", dont_inherit=True), {"__name__": "__main__"})


@pytest.mark.parametrize(
    "page", [p for p in PAGES if examples(p) and p != TRAINERS], ids=lambda page: page.name
)
def test_examples_run_and_check_their_results(page):
    run(page)


def test_the_reference_has_every_public_name():
    listed = re.findall(r"::: srkcd_optax\.(\w+)", (ROOT / "docs/api.md").read_text("utf-8"))
    assert sorted(listed) == sorted([*so.__all__, "flax"])


def test_local_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
