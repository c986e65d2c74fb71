import control
import numpy as np
import pandas as pd
import pytest
import scipy.io

from orblocks.cli import main
from orblocks.models import EXAMPLES
from tests.support import published


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lag.toml").write_text('A = "[0 1; -2 -3]"\nB = "[0; 1]"\nC = "[1 0]"\n')
    (tmp_path / "stuck.toml").write_text("A = 1\nB = 0\nC = 1\n")
    return lambda line: (main(line.split()), *capsys.readouterr())


@pytest.mark.parametrize("example", EXAMPLES)
def test_every_example_compares(run, tmp_path, example):
    code, _, errors = run(f"compare {example} --out out -T 3")
    assert (code, errors) == (0, "")
    assert pd.read_csv(tmp_path / "out" / "table.csv").stable.all()
    assert (tmp_path / "out" / "errors.png").read_bytes().startswith(b"\x89PNG")


def test_check_says_which_methods_apply(run):
    code, output, _ = run("check lag.toml --step --sine 2 --disturbance step")
    verdicts = {line.split()[0]: line.split(maxsplit=1)[1] for line in output.splitlines()[-7:]}
    assert code == 0
    assert [name for name, verdict in verdicts.items() if verdict == "applies"] == [
        "feedforward",
        "robust",
        "low-gain",
        "decoupling",
    ]
    assert "not detectable" in verdicts["observer"]


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("check absent.mat", 2, "no such file"),
        ("check pointmass", 2, "point-mass"),
        ("check lag.toml", 2, "--step"),
        ("check lag.toml --sine -1", 2, "frequency"),
        ("check lag.toml --step --outputs 2", 2, "outputs"),
        ("design lag.toml --step --out lag.toml", 2, "would be lost"),
        ("design lag.toml --step --out c.xlsx", 2, "ending"),
        ("design lag.toml --step --out lag.toml/c.mat", 2, "lag.toml"),
        ("compare lag.toml --step -T 1 --dt 1e-14", 2, "memory"),
        ("design lag.toml --step --method allocation", 1, "not over-actuated"),
        ("check stuck.toml --step", 1, "no method applies"),
        ("compare stuck.toml --step", 1, "mode at 1 "),
    ],
)
def test_errors_go_to_stderr_with_an_exit_code(run, line, code, message):
    found, _, errors = run(line)
    assert found == code
    assert errors.startswith("orblocks: error: ")
    assert message in errors


def test_from_a_mat_file_to_a_controller_that_regulates_in_python_control(run, tmp_path):
    A, B, C = published("lynx_westland_hover")
    scipy.io.savemat(tmp_path / "plant.mat", {"A": A, "B": B, "C": C, "D": np.zeros((6, 4))})
    code, output, _ = run("compare plant.mat --outputs 1,2,3,4 --step --sine 0.5 --out out --format svg")
    assert code == 0
    assert "low-gain does not apply" in output
    assert (tmp_path / "out" / "errors.svg").exists()
    assert run("design plant.mat --outputs 1,2,3,4 --step --sine 0.5 --method robust --out controller.mat")[0] == 0
    saved = scipy.io.loadmat(tmp_path / "controller.mat")
    forward = control.ss(A, 0.9 * B, C[:4], 0) * control.ss(*(saved[name] for name in "ABCD"))
    to_error = control.feedback(control.ss([], [], [], -np.eye(4)), -forward, sign=1)
    assert to_error.poles().real.max() < 0
    assert max(np.abs(to_error(s)).max() for s in (0, 0.5j)) < 1e-8
