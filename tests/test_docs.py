"""The code in the README, the docs and the notebooks runs; the layout page is true."""

import ast
import contextlib
import json
import re
import runpy
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import unigrad as ug
import unigrad.sklearn
from benchmarks.heuristics import HEURISTICS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    text, names = page.read_text(encoding="utf-8"), {"__name__": __name__}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        with jax.checking_leaks() if "def reduced_step" in block else contextlib.nullcontext():
            exec(compile(block, str(page), "exec"), names)
    for link in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / link).exists(), link
    plt.close("all")


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook_at_reduced_size(path, monkeypatch):
    monkeypatch.setenv("UNIGRAD_SMALL", "1")
    monkeypatch.chdir(path.parent)
    plt.close("all")
    cells, names = json.loads(path.read_text(encoding="utf-8"))["cells"], {"__name__": __name__}
    for cell in cells:
        if cell["cell_type"] == "code":
            exec(compile("".join(cell["source"]), str(path), "exec"), names)
    saved = sum(
        "image/png" in out.get("data", {}) for cell in cells for out in cell.get("outputs", [])
    )
    assert len(plt.get_fignums()) == saved > 0
    plt.close("all")


def test_the_quickstart_is_level_with_tuned_adam_and_agrees_with_scikit_learn():
    names = runpy.run_path(str(ROOT / "notebooks" / "quickstart.py"))
    ours, *adams = (np.median(ends - names["least"]) for ends in names["losses"].values())
    assert 0 < ours < 2 * min(adams)
    np.testing.assert_allclose(names["ours"], names["theirs"], atol=2e-3)
    np.testing.assert_array_equal(names["ours"] == 0, names["theirs"] == 0)


def test_every_public_name_has_an_example():
    for module in (ug, ug.prox, ug.rules, unigrad.sklearn):
        for name in set(module.__all__) - {"prox"}:
            assert ">>>" in getattr(module, name).__doc__, name


@pytest.mark.parametrize("folder", ["unigrad", "unigrad/solver"])
def test_the_layout_page_lists_every_part_and_imports_point_up_it(folder):
    page, package = (ROOT / "docs/layout.md").read_text(encoding="utf-8"), folder.split("/")
    listing = re.search(rf"```text\n{folder}/\n(.*?)```", page, re.DOTALL).group(1)
    layers = re.findall(r"^  (\w+)(?:\.py|/) ", listing, re.MULTILINE)
    files = {
        path: Path(path.relative_to(ROOT / folder).parts[0]).stem
        for path in (ROOT / folder).rglob("*.py")
    }
    assert {*layers, "__init__"} == set(files.values())
    for path, layer in files.items():
        for module in imported_by(path):
            if module[: len(package)] == package:
                assert layers.index(module[len(package)]) <= layers.index(layer), (path, module)


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            start = node.module.split(".") if isinstance(node, ast.ImportFrom) else []
            yield from (start + alias.name.split(".") for alias in node.names)


def test_the_ablation_names_what_exists_and_the_docs_report_all_of_it():
    page = (ROOT / "docs/benchmarks.md").read_text(encoding="utf-8")
    for name, patches in HEURISTICS.items():
        assert f"| {name} |" in page
        assert all(hasattr(owner, attribute) for owner, attribute, _ in patches)


def test_plot_history_draws_the_median_and_the_range():
    passes = np.tile([0, 1, 2, np.nan], (3, 1))
    values = 1 + np.array([[1, 0.5, 0.1, np.nan], [1, 0.4, 0.01, np.nan], [1, 0.2, 0.001, np.nan]])
    result = ug.Result(*[None] * 7, history=(passes, values), state=None)
    axes = ug.plot_history({"seeds": result}, optimum=1.0)
    np.testing.assert_allclose(axes.lines[0].get_ydata(), [1, 0.4, 0.01])
    assert axes.collections[0].get_paths()[0].vertices[:, 1].min() == pytest.approx(0.001)
    plt.close("all")
