import json
import subprocess
import sys

import pandas as pd
import pytest

import rvs_fast as rvs
from rvs_fast.cli import main

FORMULA = "y ~ t + (1 | id)"
COMMAND = [sys.executable, "-m", "rvs_fast"]


@pytest.fixture
def path(tmp_path):
    rvs.simulate_paper("re", 30).to_csv(tmp_path / "data.csv", index=False)
    return str(tmp_path / "data.csv")


def test_a_simulated_sample_through_standard_input():
    sample = subprocess.run([*COMMAND, "simulate", "re"], capture_output=True, check=True).stdout
    done = subprocess.run(
        [*COMMAND, "fit", "-", FORMULA, "--left", "cens", "--json"],
        input=sample,
        capture_output=True,
    )
    expected = rvs.CensoredLMM(FORMULA, rvs.simulate_paper("re"), left="cens").fit()
    assert (done.returncode, done.stderr) == (0, b"")
    assert json.loads(done.stdout)["params"] == pytest.approx(expected.params, rel=1e-4)


def test_not_converged_is_status_1(path, capsys):
    assert main(["fit", path, FORMULA, "--left", "cens", "--max-iter", "1"]) == 1
    assert "NOT CONVERGED" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["y ~ age + (1 | id)"], "unknown column 'age'"),
        ([FORMULA, "--left", "id"], "neither boolean, 0/1 nor Y/N"),
        ([FORMULA, "--left", "cens", "--right", "cens"], "both left- and right"),
        ([FORMULA, "--convention", "interval2", "--limit", "x"], "lower limit is above the upper"),
        ([FORMULA, "--lloq", "100"], "censored on one side"),
        ([FORMULA, "--tol", "-1"], "tol"),
        ([FORMULA, "--save", "no/such/folder/fit.json"], "cannot write"),
    ],
)
def test_bad_input_is_status_2_with_its_cause(path, capsys, arguments, message):
    assert main(["fit", path, *arguments]) == 2
    assert message in capsys.readouterr().err


def test_a_missing_file_and_an_output_that_is_the_input(path, capsys):
    assert (
        main(["fit", path + "x", FORMULA])
        == main(["fit", path, FORMULA, "--coefficients", path])
        == 2
    )
    errors = capsys.readouterr().err
    assert "No such file" in errors and "overwrite the input" in errors


def test_every_output_uses_the_chosen_errors_and_marks_a_failure(root, tmp_path, capsys):
    file, table = str(root / "examples/simulated_ratings.csv"), tmp_path / "table.csv"
    command = ["fit", file, "tablets ~ arm + (1 | patient)", "--family", "poisson"]
    outputs = ["--coefficients", str(table), "--report", str(tmp_path / "page.html")]
    assert main([*command, *outputs, "--se", "sandwich", "--save", str(tmp_path / "fit.json")]) == 0
    robust = rvs.load(tmp_path / "fit.json").se("sandwich")
    assert pd.read_csv(table).se.tolist() == pytest.approx(robust)
    assert f"{robust[1]:.4f}" in (tmp_path / "page.html").read_text("utf-8")
    assert main([*command, *outputs[:2], "--max-iter", "0"]) == 1
    assert not pd.read_csv(table).converged.any()
    assert main([*command, "--random", "(a | patient)"]) == 2
    assert "needs --start" in capsys.readouterr().err
