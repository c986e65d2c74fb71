import gzip
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose
from scipy.io.matlab import MatlabObject

import orblocks as orb
from orblocks.lti.realisation import explicit
from tests.files.test_files import write_v73
from tests.files.test_typed import response
from tests.support import ROOT, assert_same_set

MATLAB = ROOT.parent / "shared" / "matlab"
PLANT = {"A": np.array([[0.0, 1], [-2, -3]]), "B": np.array([[0.0], [1]]), "C": np.array([[1.0, 0]])}
LOWER = {name.lower(): value for name, value in PLANT.items()} | {"d": np.zeros((1, 1))}
AT_1J = 1 / (1 + 3j)


@pytest.fixture
def load(tmp_path):
    def run(variables, **arguments):
        scipy.io.savemat(tmp_path / "p.mat", variables)
        return orb.load(tmp_path / "p.mat", **{"reference": 1} | arguments)

    return run


def old_object(kind, **fields):
    record = np.empty((1, 1), dtype=[(name, object) for name in fields])
    for name, value in fields.items():
        record[name][0, 0] = value
    return MatlabObject(record, kind)


def cells(*rows):
    array = np.empty((len(rows), len(rows[0])), dtype=object)
    for i, j in np.ndindex(array.shape):
        array[i, j] = np.array(rows[i][j], ndmin=2) * 1.0
    return array


def todays_object(kind, Ts=0.0, delay=None, **data):
    """Laid out as MATLAB has it since 2010, and written by mat-io."""
    from matio.utils.matclass import MatlabOpaque

    delay = {"Input": 0.0, "Output": 0.0} | (delay or {})
    delays = np.array(
        [[tuple(np.atleast_2d(value) for value in delay.values())]], dtype=[(key, object) for key in delay]
    )
    inner = MatlabOpaque({**data, "Delay": delays, "Ts": np.full((1, 1), Ts)}, f"ltipack.{kind}data")
    return MatlabOpaque(
        {"InputName_": np.array([[np.array(["volts"])]], dtype=object).reshape(1, 1), "Data_": inner}, kind
    )


@pytest.mark.slow_except("v7")
@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_todays_objects_alone_and_in_structs(tmp_path, version):
    matio = pytest.importorskip("matio")
    systems = {
        "G": todays_object(
            "tf", delay={"Input": 0.1, "Output": 0.2, "IO": 0.3}, num=cells([[0, 0, 1]]), den=cells([[1, 3, 2]])
        ),
        "Z": todays_object("zpk", z=cells([np.zeros((0, 1))]), p=cells([[[-1], [-2]]]), k=np.ones((1, 1))),
        "slow": todays_object("ss", **LOWER, e=2 * np.eye(2), x0=np.ones((2, 1))),
        "ticks": todays_object("ss", Ts=0.1, **LOWER),
        "inside": todays_object("ss", delay={"Internal": 1.0}, **LOWER),
    }
    data = np.empty((1, 1), dtype=[("plant", object)])
    data["plant"][0, 0] = todays_object("ss", **LOWER)
    path = tmp_path / "p.mat"
    matio.save_to_mat(str(path), systems | {"data": data, "D": np.ones((1, 1))}, version=version)
    wanted = {"G": AT_1J * np.exp(-0.6j), "Z": AT_1J, "slow": 1 / (-2 + 6j), "data.plant": AT_1J}
    for name, value in wanted.items():
        problem = orb.load(path, reference=1, variable=name)
        assert response(problem, 1j).item() == pytest.approx(value)
        assert (problem.input_names, problem.x0.any()) == (("volts",), False)
    assert orb.load(path, reference=1, variable="ticks").dt > 0
    refusals = {None: "G, Z, data.plant, inside, slow, ticks each hold", "inside": "internal"}
    for name, message in refusals.items():
        with pytest.raises(orb.ModelError, match=message):
            orb.load(path, reference=1, variable=name)


@pytest.mark.slow
@pytest.mark.skipif(not MATLAB.is_dir(), reason="the files that MATLAB wrote are not beside the checkout")
def test_files_that_matlab_wrote(monkeypatch):
    pytest.importorskip("matio")
    circuit = orb.load(MATLAB / "ss_linearised.mat", reference=1)
    assert_same_set(np.linalg.eigvals(circuit.A), [-1100.0835, -9.9582 + 94.8212j, -9.9582 - 94.8212j], 1e-4)
    assert (circuit.input_names, circuit.state_names[0]) == (("Step",), "prelab1.Capacitor1.vc")
    aircraft = orb.load(MATLAB / "ss_aircraft.mat", reference=[1, 1], outputs=[0, 2])
    assert (aircraft.n, aircraft.m, aircraft.p) == (9, 5, 2)
    loop = orb.load(MATLAB / "ss_descriptor.mat", reference=1)
    assert (loop.n, response(loop, 0).item()) == (2, pytest.approx(1))
    with pytest.raises(orb.ModelError, match=r"holds no system.*cat_3D \(categorical\)"):
        orb.load(MATLAB / "no_model_v73.mat", reference=1)
    monkeypatch.setitem(sys.modules, "matio", None)
    with pytest.raises(orb.ModelError, match=r"pip install mat-io.*ssdata\(linsys1\)"):
        orb.load(MATLAB / "ss_linearised.mat", reference=1)


@pytest.mark.skipif(not shutil.which("octave"), reason="Octave is not installed")
def test_what_octave_writes(tmp_path):
    script = """
    pkg load control
    A = [0 1; -2 -3]; B = int8([0; 1]); C = sparse([1 0]); x0 = 1:2; Cm = eye(2); state_names = ['ab'; 'c '];
    note = "# name: A\\n# type: scalar\\n7"; big = ones(2, 2, 2); z = [1i NA]; records = struct('q', {1, {}});
    function f = made(A) f = @(x) A * x; end
    zz = made(9); swap = eye(2)(:, [2 1]); global g; g = true;
    save plain.mat; save -zip zipped.mat; save -binary binary.mat A; save -hdf5 five.mat A
    sys = ss(A, [0; 1], [1 0], 0, 'stname', {'pos', 'vel'}, 'inname', 'force');
    data.G = tf({1, [2 1]}, {[1 3 2], [1 1]}); Z = zpk([], [-1 -2], 1); ticks = c2d(sys, 0.1);
    many = {1, dss(A, [0; 1], [1 0], 0, 2 * eye(2))};
    save text.mat sys data Z ticks many; save -v7 v7.mat sys data Z ticks many
    """
    (tmp_path / "make.m").write_text("1;" + script)
    done = subprocess.run(["octave", "-q", "--no-init-file", "make.m"], cwd=tmp_path, capture_output=True, timeout=120)
    if b"package control is not installed" in done.stderr:
        pytest.skip("Octave has no control package")
    for name in ("plain.mat", "zipped.mat"):
        problem = orb.load(tmp_path / name, reference=1)
        assert response(problem, 1j).item() == pytest.approx(AT_1J)
        assert (problem.x0.tolist(), problem.Cm.tolist(), problem.state_names) == (
            [1, 2],
            [[1, 0], [0, 1]],
            ("ab", "c"),
        )
    for name in ("binary.mat", "five.mat"):
        with pytest.raises(orb.ModelError, match="-v7"):
            orb.load(tmp_path / name)
    wanted = {"data.G": [AT_1J, (1 + 2j) / (1 + 1j)], "Z": [AT_1J], "many{2}": [1 / (-2 + 6j)], "sys": [AT_1J]}
    for path in (tmp_path / "text.mat", tmp_path / "v7.mat"):
        for name, value in wanted.items():
            problem = orb.load(path, reference=1, variable=name)
            assert_allclose(response(problem, 1j), [value])
        assert (problem.state_names, problem.input_names, problem.output_names) == (("pos", "vel"), ("force",), ("e1",))
        sampled = orb.load(path, reference=1, variable="ticks")
        assert_allclose([sampled.dt, *np.sort(np.linalg.eigvals(sampled.A))], [0.1, np.exp(-0.2), np.exp(-0.1)])


def test_octaves_text_whole_and_damaged(tmp_path):
    sizes = "# type: matrix\n# rows: {}\n# columns: {}\n"
    text = "# Created by Octave 9\n" + "".join(
        f"# name: {name}\n{sizes.format(*M.shape)}" + "".join(f" {' '.join(map(str, row))}\n" for row in M) + "\n\n"
        for name, M in PLANT.items()
    )
    path = tmp_path / "p.mat"
    for data in (text.encode(), text.replace("\n", "\r\n").encode(), gzip.compress(text.encode())):
        path.write_bytes(data)
        assert response(orb.load(path, reference=1), 1j).item() == pytest.approx(AT_1J)
    for end in range(25, len(text) - 7, 3):
        path.write_text(text[:end])
        with pytest.raises(orb.ModelError):
            orb.load(path, reference=1)


def test_the_contents_of_cells_in_version_7_3_are_no_variables(tmp_path):
    write_v73(tmp_path / "p.mat", lambda file: file.create_group("#refs#").update({name: [[1.0]] for name in "abcABC"}))
    with pytest.raises(orb.ModelError, match="holds no system"):
        orb.load(tmp_path / "p.mat", reference=1)


def test_a_file_with_links_is_not_handed_to_mat_io(tmp_path):
    pytest.importorskip("matio")

    def fill(file):
        file.create_dataset("G", data=[1]).attrs.update(MATLAB_class=b"ss")
        file["#subsystem#"] = h5py.ExternalLink("other.mat", "/")

    write_v73(tmp_path / "p.mat", fill)
    with pytest.raises(orb.ModelError, match="has a link"):
        orb.load(tmp_path / "p.mat", reference=1)


@pytest.mark.parametrize(
    ("variables", "message", "choice", "wanted"),
    [
        (PLANT | {"E": 2 * np.eye(2)}, '"E=E" if it does', "E=E", 1 / (-2 + 6j)),
        (PLANT | {"E": np.ones((2, 2))}, '"E=" if it means something else', {"E": None}, AT_1J),
        ({"m": LOWER | {"e": 2 * np.eye(2)}}, '"E=m.e" if it does', "E=m.e", 1 / (-2 + 6j)),
        (PLANT | {"Ts": 0.01}, 'discrete-time.*"Ts="', "Ts=", AT_1J),
        ({"m": LOWER | {"lti": {"tsam": 0.1}}}, "discrete-time", "m, Ts=", AT_1J),
        (PLANT | {"x0": np.ones(5)}, r'x0 must be.*It holds A \(2x2\).*x0 \(1x5\).*"x0="', ["x0="], AT_1J),
        (
            {"Abare": PLANT["A"], "B2": PLANT["B"], "C": PLANT["C"]},
            r"Abare \(2x2\), B2 \(2x1\)",
            "A=Abare, B=B2",
            AT_1J,
        ),
        ({"A": PLANT["A"], "B2": PLANT["B"], "C": PLANT["C"]}, r"B is missing.*B2 \(2x1\)", "B=B2", AT_1J),
        ({"one": PLANT, "two": {"deep": PLANT | {"D": 1}}}, "one, two.deep each", "two.deep", AT_1J + 1),
        (
            PLANT | {"G": old_object("ss", **LOWER, lti=old_object("lti", InputDelay=2.0))},
            "InputDelay too",
            "G",
            AT_1J * np.exp(-2j),
        ),
        (PLANT | {"G": old_object("ss", **LOWER, lti=old_object("lti", Ts=1.0))}, 'has Ts too.*"A=A"', "A=A", AT_1J),
        (PLANT | {"D": 3, "G": old_object("ss", **LOWER)}, 'has no feedthrough.*"G" for the system', "G", AT_1J),
        ({"A": 1, "B": 2, "C": 3, "num": 1, "den": [1, 3, 2]}, 'A, num each.*"num=num"', "num=num", AT_1J),
        ({"m": PLANT, "k": 1}, None, "k", r"k \(1x1\) is not one system"),
        ({"m": PLANT}, None, "n", r"no variable 'n'; it holds m \(struct\)"),
        ({"m": PLANT}, None, "F=m", "no part 'F'"),
    ],
)
def test_what_is_ambiguous_is_refused_and_the_choice_offered_works(load, variables, message, choice, wanted):
    if message is None:
        with pytest.raises(orb.ModelError, match=wanted):
            load(variables, variable=choice)
        return
    with pytest.raises(orb.ModelError, match=message):
        load(variables)
    assert response(load(variables, variable=choice), 1j).item() == pytest.approx(wanted)


@pytest.mark.parametrize(
    "variables",
    [
        {"m": PLANT, "D": 7.0, "x0": [1, 1], "Cm": [0, 1]},
        {"G": old_object("ss", **LOWER, lti=old_object("lti", Ts=0.0)), "a": 1, "b": 2, "c": 3, "Ts": 0.1},
        {"num": [0, 0, 1], "den": [1, 3, 2], "a": 1, "b": 3, "c": 2, "D": 4},
        PLANT | {"R": np.eye(3), "noise": np.ones(3), "delay": np.ones(500), "reference": "a book"},
    ],
)
def test_stray_variables_do_not_join_a_model(load, variables):
    problem = load(variables)
    assert response(problem, 1j).item() == pytest.approx(AT_1J)
    assert not (problem.x0.any() or problem.noise or "Cm" in problem.stated())


def test_a_delay_counts_under_matlabs_names_and_is_pointed_out_under_ours(load):
    assert load(PLANT | {"Ts": 0, "ioDelay": 0.5}).delay == 0.5
    with pytest.warns(UserWarning, match='delay is not read.*"delay=delay"'):
        assert load(PLANT | {"delay": 0.5}).delay is None
    assert load(PLANT | {"delay": 0.5}, variable="delay=delay").delay == 0.5


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_unit_of_time_other_than_the_second_is_pointed_out(load, tmp_path):
    assert load({"G": old_object("ss", **LOWER, TimeUnit="seconds")}).n == 2
    with pytest.warns(UserWarning, match="minutes.*nothing is converted"):
        assert load({"G": old_object("ss", **LOWER, TimeUnit_="minutes")}).n == 2
    (tmp_path / "p.m").write_text("G = tf(2, [5 1], 'TimeUnit', 'hours');")
    with pytest.warns(UserWarning, match="unit of time is hours"):
        assert orb.load(tmp_path / "p.m", reference=1).A == -0.2


def test_a_riccati_solution_is_not_taken_for_an_exosystem(load):
    variables = PLANT | {"S": [[2, 1], [1, 2]]}
    with pytest.raises(orb.ModelError, match="Riccati"):
        load(variables, reference=None)
    assert (load(variables).q, load(variables, reference=None, variable="S=S").q) == (1, 2)


@pytest.mark.parametrize("seed", range(30))
def test_descriptor_models_of_any_index_keep_their_response(seed):
    rng = np.random.default_rng(seed)
    index, rate = seed % 4, 10 ** rng.uniform(-6, 6)
    n = 3 + index
    E, A, B, C = np.eye(n), np.eye(n), rng.normal(size=(n, 2)), rng.normal(size=(2, n))
    E[3:, 3:], A[:3, :3], B[4:] = np.eye(index, k=1), rng.normal(size=(3, 3)), 0
    left, right = (np.linalg.qr(rng.normal(size=(n, n)))[0] if seed % 3 else np.eye(n) for _ in range(2))
    rows, units = 10 ** rng.uniform(-4, 4, (n, 1)), 10 ** rng.uniform(-4, 4, n)
    found = explicit(*(rows * left @ M @ right * units for M in (E / rate, A)), rows * left @ B, C @ right * units)
    assert len(found[0]) == 3
    assert_allclose(
        found[2] @ np.linalg.solve(1j * rate * np.eye(3) - found[0], found[1]) + found[3],
        C @ np.linalg.solve(1j * E - A, B),
        rtol=1e-6,
    )


@pytest.mark.parametrize(
    ("E", "A", "message"),
    [
        ([[1, 0, 0], [0, 0, 1], [0, 0, 0]], np.eye(3), "improper"),
        (np.diag([1, 1, 0]), np.diag([1, 1, 0]), "singular for every s"),
        (np.zeros((3, 3)), np.eye(3), "constant gain"),
    ],
)
def test_descriptor_models_that_are_no_plant_are_refused(load, E, A, message):
    with pytest.raises(orb.ModelError, match=message):
        load({"A": A, "B": np.ones(3), "C": np.ones(3), "E": E}, variable="E=E")


def test_the_variable_that_is_offered_is_the_likely_plant_and_not_the_controller(tmp_path):
    (tmp_path / "loop.m").write_text("s = tf('s');\nP = 1/(s + 1);\nC = 3 + 1/s;\n")
    with pytest.raises(orb.ModelError, match='as in "P"'):
        orb.load(tmp_path / "loop.m", reference=1)
