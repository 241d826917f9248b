import email
import re
import subprocess
import sys
import tomllib
import zipfile

from cffconvert import Citation

import srkcd_optax as so
from tests.test_docs import ROOT, examples


def test_the_wheel_runs_the_readme_without_optional_packages(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    site = tmp_path / "site"
    assert (site / "srkcd_optax/py.typed").exists() and not (site / "experiments").exists()
    metadata = email.message_from_bytes(next(site.glob("*.dist-info/METADATA")).read_bytes())
    assert metadata["Version"] == so.__version__
    required = [r for r in metadata.get_all("Requires-Dist") if "extra" not in r]
    assert sorted(r.split(">")[0] for r in required) == ["jax", "numpy", "optax"]

    program = f"""
import sys
sys.modules.update(flax=None, matplotlib=None)  # importing them now fails
{examples(ROOT / "README.md")[0]}
assert so.__file__.startswith({str(site.resolve())!r})
so.flax
"""
    result = subprocess.run(
        [sys.executable, "-c", program], cwd=site, capture_output=True, text=True
    )
    assert result.stderr.strip().endswith("needs Flax. Install it with: pip install flax")


def test_the_oldest_environment_has_exactly_the_floors():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    floors = {*project["dependencies"], *extras["flax"]}
    assert {floor.replace(">=", "==") for floor in floors} <= set(extras["oldest"])


def test_the_citation_validates_and_prefers_the_paper():
    citation = Citation((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    citation.validate()
    assert citation.cffobj["version"] == so.__version__
    assert citation.cffobj["preferred-citation"]["volume"] == 417


def test_the_librarys_tests_do_not_import_the_experiments():
    for path in (ROOT / "tests/library").rglob("*.py"):
        assert not re.search(r"^(from|import) experiments", path.read_text("utf-8"), re.M), path


def test_imports_run_one_way():
    """A part imports only itself and the shared layers below it: no optimizer imports another."""
    layers, library = ["_stages", "_calling", "_engine"], ROOT / "srkcd_optax"
    assert all((library / layer).is_dir() for layer in layers)
    for path in library.rglob("*.py"):
        part = path.relative_to(library).parts[0].removesuffix(".py")
        below = layers[: layers.index(part)] if part in layers else layers
        imported = re.findall(r"(?:from|import) srkcd_optax\.?(\w*)", path.read_text("utf-8"))
        if part not in layers:  # above them, the public modules may be used
            imported = [name for name in imported if name.startswith("_")]
        assert part == "__init__" or set(imported) <= {part, *below}, path
