"""The commands on a .bd file, and the reading of that file."""

import itertools
import json
import re
from pathlib import Path

import control as ct
import pandas as pd
import pytest

import orblocks as orb
from orblocks.cli import main
from orblocks.loop import bd_file
from tests.loop.diagrams import disk, s

BLOCKS = {  # by title: the type, the parameters, and the blocks that feed its inputs
    "wanted": ("STEP", {"T": 1, "off": 2.0, "on": 3.0}, []),
    "load": ("STEP", {"T": 30, "off": 0, "on": 0.5}, []),
    "PI": ("PID", {"P": 0.5, "I": 0.25}, ["Drehzahl ω", "wanted"]),
    "supply": ("CLIP", {"min": -10, "max": 10}, ["PI"]),
    "sum": ("SUM", {"signs": "+-"}, ["supply", "load"]),
    "winding": ("LTI_SISO", {"N": [2], "D": [0.2, 1]}, ["sum"]),
    "Drehzahl ω": ("LTI_SISO", {"num": "[1]", "den": "=[1, 1]"}, ["winding"]),
    "scope": ("SCOPE", {"nin": 1}, ["Drehzahl ω"]),
}
LOOP = ["--controller", "PI", "--outputs", "Drehzahl ω"]


def saved(blocks):
    """The content of a file as bdedit saves it."""
    ids = itertools.count()
    outputs, entries, wires = {title: next(ids) for title in blocks}, [], []
    for title, (kind, parameters, sources) in blocks.items():
        inputs = [{"id": next(ids), "index": k} for k in range(len(sources))]
        wires += [{"start_socket": outputs[a], "end_socket": b["id"]} for a, b in zip(sources, inputs, strict=True)]
        own = [] if kind == "SCOPE" else [{"id": outputs[title], "index": 0}]
        entry = {"id": next(ids), "block_type": kind, "title": title, "pos_x": 40.0, "inputs": inputs, "outputs": own}
        entries.append(entry | {"parameters": [list(pair) for pair in parameters.items()]})
    return {"id": 0, "blocks": entries, "wires": wires, "labels": [{"text": "a drive"}]}


def with_block(title, kind=None, **parameters):
    old = BLOCKS[title]
    return saved(BLOCKS | {title: (kind or old[0], parameters if kind else old[1] | parameters, old[2])})


def margin(lag=1.0, P=0.5, Ki=0.25):
    return disk((P + Ki / s) * ct.tf([2], [0.2, 1]) / (lag * s + 1))[0]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, content=None, loop=LOOP):
        (tmp_path / "drive.bd").write_text(json.dumps(content or saved(BLOCKS)))
        command, *flags = line.split()
        try:
            return main([command, "drive.bd", *loop, *flags]), *capsys.readouterr()
        except SystemExit as error:
            return error.code, *capsys.readouterr()

    return run


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_loop_is_read_from_a_file_as_editors_save_it(tmp_path, encoding):
    text = json.dumps(saved(BLOCKS), ensure_ascii=False, indent=4).replace("\n", "\r\n")
    (tmp_path / "drive.bd").write_bytes(text.encode(encoding))
    loop = orb.Loop(tmp_path / "drive.bd", "PI", "Drehzahl ω")
    assert orb.margins(loop).disk == pytest.approx(margin(), rel=1e-4)
    assert loop.problem.operating_u == pytest.approx(1)


@pytest.mark.slow
def test_check_shows_the_loop_and_the_methods(run):
    code, output, _ = run("check --reference wanted --disturbance load")
    assert code == 0 and "Loop from PI to Drehzahl ω" in output and "robust       applies" in output


def test_a_design_is_written_as_c_code_in_the_diagram_s_values(run, tmp_path):
    assert run("design --method robust --dt 0.01 --absolute --out pi.c")[0] == 0 and (tmp_path / "pi.h").exists()
    assert "C code needs a sample time" in run("design --out pi.c")[2]
    assert run("design --out design.json --set wanted:off=4")[0] == 0
    assert orb.load_design("design.json").problem.operating_u == pytest.approx(2)


@pytest.mark.slow
def test_a_comparison_has_the_diagram_s_own_controller_as_its_first_row(run):
    assert run("compare --method robust --method pid --set PI:P=0.8 --out out")[0] == 0
    table = pd.read_csv("out/table.csv")
    assert list(table.design) == ["own", "robust", "pid"] and table.stable.all()
    assert table.margin[0] == pytest.approx(margin(P=0.8), rel=1e-4)


@pytest.mark.slow
def test_a_sweep_varies_an_entry_of_a_block_s_list(run):
    assert run("sweep --method robust --grid winding:num[0]=2,4 --jobs 2 --out out")[0] == 0
    table = pd.read_csv(next(Path("out").glob("*.csv")))
    assert list(table.margin[table.design == "own"]) == pytest.approx([margin(), margin(P=1, Ki=0.5)], rel=1e-4)


@pytest.mark.slow
def test_tune_writes_the_diagram_with_new_gains_and_all_else_as_it_was(run, tmp_path):
    code, output, _ = run("tune --range winding:num[0]=1:3 --peak-sensitivity 1.3 --noise-gain 3 --out tuned.bd")
    assert code == 0 and "block PI" in output
    before, after = saved(BLOCKS), json.loads((tmp_path / "tuned.bd").read_text())
    gains = dict(after["blocks"][2]["parameters"])
    assert disk((gains["P"] + gains["I"] / s) * 3 / (0.2 * s + 1) / (s + 1))[1] == pytest.approx(1.3, abs=2e-3)
    after["blocks"][2] = before["blocks"][2]
    assert after == before
    assert orb.margins(orb.Loop("tuned.bd", "PI", "Drehzahl ω")).disk == pytest.approx(margin(1, *gains.values()), 1e-4)


CODE = {
    "an expression": with_block("PI", P="=open('ran', 'w').close() or 0.5"),
    "one without its sign": with_block("PI", P="np.save('ran', 0) or 0.5"),
    "a function": with_block("supply", "FUNCTION", func="=open('ran', 'w').close() or (lambda u: u)"),
}


@pytest.mark.parametrize("kind", CODE)
def test_code_in_a_file_runs_only_where_it_is_trusted(run, tmp_path, kind):
    code, _, errors = run("design", CODE[kind])
    assert code == 2 and "holds Python code" in errors and not list(tmp_path.glob("ran*"))
    assert run("design --trust", CODE[kind])[0] == 0 and list(tmp_path.glob("ran*"))


def test_other_text_is_never_executed_and_no_module_is_imported(run, tmp_path):
    assert run("design", with_block("PI", P="open('ran', 'w').close() or 0.5"))[0] == 2
    assert "holds Python code" in run("design", with_block("supply", "SUBSYSTEM", subsys="this"))[2]
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("line", "content", "message"),
    [
        ("check", {"blocks": [{"title": "a"}]}, "no diagram that bdedit has saved: it lacks the entry 'block_type'"),
        ("check", with_block("supply", "VALVE"), "block 'supply' is of the type 'VALVE', which is not installed"),
        ("check", with_block("winding", D=[0]), "block 'winding' cannot be made"),
        ("check", saved(BLOCKS) | {"wires": []}, "cannot be wired: .*PI"),
        ("check --set PJ:P=1", None, "no parameter PJ:P; the nearest are .*PI:P"),
        ("check --set PI:Q=1", None, "block 'PI' cannot be made"),
        ("check --set PI:P=one", None, "--set PI:P: 'one' is not a number"),
        ("check --reference wnated", None, "there are wanted"),
        ("check --step", None, "--step is not for a diagram"),
        ("check --limits 0", None, "--limits"),
        ("compare --gain 2", None, "--gain is not for a diagram"),
        ("sweep --grid PI:P=1,2", None, "PI:P belongs to the controller"),
        ("sweep --grid winding:den=1,2", None, r"vary one of its entries, such as winding:den\[0\]"),
        ("tune --out drive.bd", None, "writes drive.bd, which the command reads"),
        ("tune --out drive.c", None, "must be one of .bd"),
        ("tune --blocks supply", None, "of the type CLIP"),
    ],
)
def test_a_mistake_names_its_cause(run, line, content, message):
    code, _, errors = run(line, content)
    assert code == 2 and re.search(message, errors)


def test_the_flags_of_a_loop_are_asked_for_and_are_refused_without_a_diagram(run, capsys):
    assert "needs --controller and --outputs; its blocks are PI, supply" in run("check", loop=[])[2]
    for line, message in (
        ("check point-mass --trust", "is for a .bd diagram"),
        ("tune plant.m", "takes a .bd diagram"),
    ):
        with pytest.raises(SystemExit):
            main(line.split())
        assert message in capsys.readouterr().err


def test_a_file_past_the_limit_is_refused(run, monkeypatch):
    monkeypatch.setattr(bd_file, "MOST_BYTES", 100)
    assert "larger than the limit" in run("check")[2]
