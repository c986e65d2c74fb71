"""Scripts against GNU Octave itself. The tests skip where it is absent."""

import os
import shutil
import subprocess

import numpy as np
import pytest
import scipy.io

import orblocks as orb
from orblocks.cli import main
from orblocks.files.mscript import octave
from orblocks.files.mscript.script import read_script
from tests.files.generated_scripts import Generator
from tests.support import ROOT, assert_same_set
from tests.tuned import saved
from tools.refresh_manual import fenced

pytestmark = pytest.mark.skipif(shutil.which("octave-cli") is None, reason="GNU Octave is not installed")

COUNT = int(os.environ.get("ORBLOCKS_SCRIPTS", "3000"))
RUN_ALL = """1;
function x = result(text), eval(text); x = double(full(x)); end
warning('off', 'all'); load('scripts.mat'); results = cell(size(scripts));
for k = 1:numel(scripts), try, results{k} = result(scripts{k}); catch, results{k} = 'refused'; end, end
save('-v7', 'results.mat', 'results');
"""


def agree(ours, theirs):
    if theirs.dtype.kind == "U" or ours.shape != theirs.shape:
        return False
    finite = np.isfinite(ours)  # no model takes the others
    return np.allclose(ours[finite], theirs[finite], rtol=1e-9, atol=1e-12)


@pytest.mark.slow
def test_a_generated_script_is_read_as_octave_reads_it_or_refused(tmp_path):
    read = {}
    for script in (Generator(seed).script() for seed in range(COUNT)):
        (tmp_path / "one.m").write_text(script)
        try:
            read[script] = read_script(tmp_path / "one.m", {}).nodes["x"].value
        except orb.ModelError as error:
            assert "line " in str(error)
    assert len(read) > COUNT / 4
    scipy.io.savemat(tmp_path / "scripts.mat", {"scripts": np.array(list(read), dtype=object)})
    (tmp_path / "run_all.m").write_text(RUN_ALL)
    subprocess.run(["octave-cli", "--norc", "--quiet", "run_all.m"], cwd=tmp_path, check=True, capture_output=True)
    results = scipy.io.loadmat(tmp_path / "results.mat")["results"].ravel()
    wrong = [
        f"{script.partition(chr(10))[2]!r}: {ours!r}, and not {theirs!r}"
        for (script, ours), theirs in zip(read.items(), results, strict=True)
        if not (isinstance(ours, np.ndarray) and agree(ours, theirs))
    ]
    assert not wrong, "\n".join(wrong)


@pytest.fixture
def script(tmp_path):
    def write(text):
        (tmp_path / "my model.m").write_text(text)
        return tmp_path / "my model.m"

    return write


def gain(problem, s=1j):
    return problem.C @ np.linalg.solve(s * np.eye(problem.n) - problem.A, problem.B) + problem.D


LOOPED = """clear all; close all; clc
n = 3; time = 2;
s = tf('s'); G = 1;
for k = 1:n, G = G / (time * k * s + 1); end
G = G * beside();
figure; step(G); grid on; [y, t] = step(G); plot(t, y); set(gca, 'FontSize', 9); pidTuner(G)
limits = 2 * max(y) / max(y);
"""


def test_the_refusal_offers_octave_and_octave_then_runs_it(script, tmp_path, capsys):
    (tmp_path / "beside.m").write_text("function k = beside()\n k = 5;\nend\n")
    path = script(LOOPED)
    with pytest.raises(orb.ModelError, match=r"line 4.*octave=True .*--octave.*executes the script"):
        orb.load(path, reference=1)
    problem = orb.load(path, reference=1, octave=True, parameters={"time": 1})
    assert gain(problem).item() == pytest.approx(5 / ((1 + 1j) * (1 + 2j) * (1 + 3j)))
    assert problem.limits.upper == 2
    assert main(["design", str(path), "--octave", "--step", "--set", "n=1"]) == 0
    assert sorted(each.name for each in tmp_path.iterdir()) == ["beside.m", "my model.m"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "text",
    [
        "s = tf('s'); G = 1/(8*s + 1) * [3 1; 2 -1];",
        "s = tf('s'); G = [1 2; 0 1] * [1/(s+1) 0; 2/(s+3) 1/(s+2)] * [1 1; 0 3] / (s + 4) - [1 0; 0 2] / (s + 5);",
        "G = tf({1, 2; 0, [1 2]}, {[1 1], [1 3]; 1, [1 2 3]}) * tf(2, [1 7]);",
    ],
)
def test_transfer_matrices_are_those_of_the_control_package(script, text):
    ours, theirs = (orb.load(script(text), reference=[1, 0], octave=flag) for flag in (False, True))
    assert np.allclose(gain(ours), gain(theirs), rtol=1e-9)


@pytest.mark.slow_for("while true*")
@pytest.mark.parametrize(
    ("text", "more", "message"),
    [
        ("A = -1;\nB = 1;\nC = missing(2);\n", {}, "Octave stopped at line 3: 'missing' undefined"),
        ("A = -1; B = 1; C = 1; exit", {}, "ended before the script did"),
        ("while true, end", {}, "did not finish it within"),
        ("D = 3; A = [0 1; -2 -D]; B = [0; 1]; C = [1 0];", {}, "computed from D"),
        ("k = 1; k = 2; A = -k; B = 1; C = 1;", {"parameters": {"k": 5}}, "would undo"),
        ("k = 1; A = -k; B = 1; C = 1;", {"parameters": {"m": 5}}, "no parameter 'm'"),
    ],
)
def test_what_octave_cannot_give_is_refused(script, monkeypatch, text, more, message):
    if "while" in text:
        monkeypatch.setattr(octave, "TIME_LIMIT", 1.0)
    with pytest.raises(orb.ModelError, match=message):
        orb.load(script(text), reference=1, octave=True, **more)


def in_octave(code, folder):
    command = ["octave-cli", "--quiet", "--norc", "--eval", f"pkg load control; {code}"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)


def test_what_the_plain_reader_passes_over_does_not_stop_octave(tmp_path):
    text = """% Verzögerung des Fühlers
clear all
G = tf(2, [1 twice(1.5)]);
G.InputUnit = {'V'}; G.OutputUnit{1} = 'm';
info = stepinfo(G); fprintf('%g', info.Overshoot); m = allmargin(G); w = bandwidth(G);

function r = twice(x)
  if x, r = plus_itself(x); end
end
function r = plus_itself(x), r = x + x; end
"""
    (tmp_path / "model.m").write_bytes(text.encode("cp1252"))
    (tmp_path / "twice.m").write_text("function r = twice(x)\n r = 7;\nend\n")  # MATLAB prefers the script's own
    assert orb.load(tmp_path / "model.m", reference=1, octave=True).A == -3


def test_a_plant_is_not_computed_from_an_analysis_that_octave_lacks(script):
    with pytest.raises(orb.ModelError):
        orb.load(script("info = stepinfo(tf(1, [1 1]));\nG = tf(1, [info.RiseTime 1 1]);"), reference=1, octave=True)


def test_an_uncompressed_workspace_of_octave_is_read_as_far_as_octave_reads_it(tmp_path):
    in_octave("a = 1; z = 2; sys = ss(-2, 1, 1, 0); save -v6 last.mat a sys; save -v6 first.mat sys z", tmp_path)
    assert orb.load(tmp_path / "last.mat", reference=1).A == -2
    (tmp_path / "cut.mat").write_bytes((tmp_path / "last.mat").read_bytes()[:-200])
    with pytest.raises(orb.ModelError, match="cut short"):
        orb.load(tmp_path / "cut.mat", reference=1)
    try:  # A later Octave may write it properly.
        assert orb.load(tmp_path / "first.mat", reference=1).A == -2
    except orb.ModelError as error:
        assert "-v7" in str(error)


TWO_TANKS = orb.Problem.tracking(([[-1, 0.5], [0, -2]], np.eye(2), np.eye(2)), [1, 2])


@pytest.mark.parametrize(
    "make",
    [
        lambda: orb.design_robust_regulator(TWO_TANKS),
        lambda: orb.design_robust_regulator(TWO_TANKS).sampled(0.01, latency=2),
        lambda: saved("clocked PID"),
    ],
    ids=["continuous", "sampled", "PID"],
)
def test_the_manuals_lines_close_the_loop_of_a_saved_controller(make, tmp_path):
    design, page = make(), (ROOT / "docs" / "coming-from-matlab.md").read_text(encoding="utf-8")
    orb.save(design, tmp_path / "regulator.mat")
    scipy.io.savemat(tmp_path / "plant.mat", {name: getattr(design.problem, name) for name in "ABCD"})
    check = "found = pole(loop); wait = saved.latency * saved.dt; tf(G); save('-v7', 'out.mat', 'found', 'wait')"
    in_octave(f"p = load('plant.mat'); G = ss(p.A, p.B, p.C, p.D);\n{fenced(page, 'matlab')[0]}\n{check}", tmp_path)
    out, dt = scipy.io.loadmat(tmp_path / "out.mat"), design.controller.dt
    assert_same_set(out["found"].ravel(), np.exp(design.poles * dt) if dt else design.poles, 1e-5)
    assert out["wait"].item() == pytest.approx(design.controller.latency * (dt or 0))
