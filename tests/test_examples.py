"""The examples and the documentation's code run, and find what they should."""

import re
import runpy
import shlex
import shutil

import numpy as np
import pytest

from rvs_fast.cli import main


def test_spline_hazard(root):
    found = runpy.run_path(str(root / "examples" / "spline_hazard.py"))
    estimate = found["log_hazard"]
    assert all(fit.converged for fit in found["fits"].values())
    assert np.abs((estimate.estimate - np.log(found["truth"])) / estimate.se).max() < 3


@pytest.mark.parametrize("name", ["ordinal_random_effects", "viral_dynamics"])
def test_the_truth_is_recovered(root, name):
    found = runpy.run_path(str(root / "examples" / f"{name}.py"), run_name="__main__")
    result = found["result"]
    assert result.converged
    assert np.abs((result.params - list(found["truth"].values())) / result.se("scores")).max() < 3.5


@pytest.fixture
def in_a_copy(root, tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    shutil.copytree(root / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def run_page(path):
    text, names = path.read_text("utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, names)
    return text, names


@pytest.mark.parametrize("page", ["maximize", "pipelines"])
def test_a_reference_pages_code(root, page):
    pytest.importorskip("numba")
    _, names = run_page(root / "docs" / f"{page}.md")
    assert names["result"].converged
    assert "table" not in names or names["table"].converged.all()


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
def test_a_pages_code(root, in_a_copy, page):
    text, names = run_page(root / page)
    commands = re.findall(r"rvs-fast (fit examples/.*)", text.replace("\\\n", " "))
    assert names["fit"].converged
    assert commands
    assert all(main(shlex.split(command)) == 0 for command in commands)
    assert (in_a_copy / "report.html").exists() == ("tutorial" in page)
