"""The code in the docs and the docstrings runs."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import matplotlib
import pytest

import jaxcg
from tests.common import cases

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


@pytest.mark.long
@pytest.mark.parametrize(
    "page", cases(PAGES, with_nnx=ROOT / "docs/training.md"), ids=lambda page: page.name
)
def test_a_pages_code_runs_and_its_links_lead_somewhere(page, tmp_path, monkeypatch, lenient):
    text, names = page.read_text(), {"__name__": "page"}
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    with jax.enable_x64("jax_enable_x64" in text):
        for block in re.findall(r"```python\n(.*?)```", text, re.S):
            exec(compile(block, page.name, "exec"), names)


@pytest.mark.long
def test_the_docstrings_examples_run():
    modules = [found.name for found in pkgutil.walk_packages(jaxcg.__path__, "jaxcg.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in modules]
    assert sum(result.attempted for result in results) > 10
    assert not any(result.failed for result in results)


def test_every_method_and_status_has_a_row():
    methods, statuses = (
        (ROOT / "docs" / name).read_text() for name in ("methods.md", "troubleshooting.md")
    )
    assert all(f"| `{name}` |" in methods for name in jaxcg.methods.names())
    assert all(f"| `{status.name}` |" in statuses for status in jaxcg.Status)
