"""The wheel, built from the sdist, does the main job outside the checkout."""

import configparser
import json
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import firedrake
import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]


def run(*command, folder, check=True):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=200)
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


def install(wheel, folder, *, with_firedrake):
    """Make an environment that holds the wheel, and give the folder of its programs."""
    home = folder / "environment"
    venv.create(home, symlinks=True)
    pip = [sys.executable, "-m", "pip", "--python", home / "bin" / "python"]
    run(*pip, "install", "--no-index", "--no-deps", "--no-compile", wheel, folder=folder)
    if with_firedrake:
        stack = str(Path(firedrake.__file__).parents[1])
        packages = Path(sysconfig.get_path("purelib", "venv", {"base": home}))
        (packages / "stack.pth").write_text(f"import site; site.addsitedir({stack!r})\n")
    return home / "bin"


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    # A copy, since a build writes into its source, and would trust a list of files that an earlier one left.
    source = tmp_path_factory.mktemp("source")
    shutil.copytree(ROOT / "sirfem", source / "sirfem")
    for name in ("LICENSE", "MANIFEST.in", "README.md", "pyproject.toml", "setup.cfg"):
        shutil.copy(ROOT / name, source)
    run(sys.executable, "-m", "build", "--no-isolation", folder=source)
    (built,) = source.glob("dist/*.whl")
    return built


def test_the_wheel_holds_every_file_of_the_package(wheel):
    files = [path for path in (ROOT / "sirfem").rglob("*") if path.is_file() and path.suffix != ".pyc"]
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if ".dist-info/" not in name}
    assert packed == {path.relative_to(ROOT).as_posix() for path in files}
    assert "sirfem/py.typed" in packed


def test_the_installed_wheel_runs_its_own_scenario(wheel, tmp_path):
    programs = install(wheel, tmp_path, with_firedrake=True)
    origin = run(programs / "python", "-c", "import sirfem; print(sirfem.__file__)", folder=tmp_path).stdout
    assert Path(origin).is_relative_to(tmp_path)

    (tmp_path / "first.toml").write_text(run(programs / "sirfem", "init", folder=tmp_path).stdout)
    coarse = ["--set", "geography.resolution=20", "--set", "kernels.nearby.radius=50", "--set", "run.end=70"]
    run(programs / "sirfem", "run", "first.toml", "--output", "out", *coarse, folder=tmp_path)

    totals = pd.read_csv(tmp_path / "out" / "totals.csv")
    assert totals["I"][0] == pytest.approx(50)
    assert totals["R"].iloc[-1] > 1e6
    assert totals[["S", "I", "R"]].sum(axis=1).to_numpy() == pytest.approx(9_769_949, rel=1e-10)
    assert "report.html" in json.loads((tmp_path / "out" / "report.json").read_text())["files"]


def test_a_user_without_firedrake_is_told_how_to_get_it(wheel, tmp_path):
    programs = install(wheel, tmp_path, with_firedrake=False)
    for command in ([programs / "python", "-c", "import sirfem"], [programs / "sirfem", "init"]):
        refused = run(*command, folder=tmp_path, check=False)
        last_words = refused.stderr.splitlines()[-1]
        assert refused.returncode != 0
        assert all(words in last_words for words in ("needs Firedrake", "make env", "firedrakeproject.org"))


def test_the_citation_is_of_this_version():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    assert f"version: {setup['metadata']['version']}" in (ROOT / "CITATION.cff").read_text().splitlines()
