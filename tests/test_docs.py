"""The manual builds with no warning, its code runs, and it leaves nothing out."""

import importlib
import os
import re
import subprocess
import sys
import zlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PAGES = [page for page in sorted((ROOT / "docs").glob("*.md")) if BLOCK.search(page.read_text())]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        lines_above = "\n" * text.count("\n", 0, block.start(1))  # so that a traceback points into the page
        exec(compile(lines_above + block[1], page, "exec"), names)


def test_the_site_builds_and_describes_every_public_name(tmp_path):
    command = [sys.executable, "-m", "sphinx", "-W", "--keep-going", "-q", ROOT / "docs", tmp_path]
    built = subprocess.run(command, env=dict(os.environ), capture_output=True, text=True, timeout=200)
    assert built.returncode == 0, built.stderr
    inventory = zlib.decompress((tmp_path / "objects.inv").read_bytes().split(b"\n", 4)[4]).decode()
    described = {line.split()[0] for line in inventory.splitlines()}
    for package in ("", ".analysis", ".geo", ".kernels", ".models", ".schemes"):
        module = importlib.import_module(f"sirfem{package}")
        assert {f"{module.__name__}.{name}" for name in module.__all__} <= described


def test_the_gallery_shows_every_demo():
    gallery = (ROOT / "docs" / "gallery.md").read_text()
    demos = {demo.stem for demo in (ROOT / "demos").glob("*.py")}
    assert set(re.findall(r"`demos/(\w+)\.py`", gallery)) == demos
    printing = {"own_scheme", "own_operator", "own_term", "own_ts"}
    assert set(re.findall(r"images/(\w+)\.png", gallery)) == demos - printing
