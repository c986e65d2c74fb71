import dataclasses
import json
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

import orblocks as orb
from tests.support import ROOT, random_problem

PLANT = {"A": [[0, 1], [-2, -3]], "B": [[0], [1]], "C": [[1, 0]], "S": [[0]], "Q": [[-1]]}
WANTED = orb.Problem(**PLANT)
TYPED = '# a lag\nA = "[0 1; -2 -3]"\nB = [0, 1]\nC = "[1, 0]"\n[exosystem]\nS = 0\nQ = -1\n'
ENDINGS = [".mat", ".npz", ".json", ".toml"]


def assert_same(found, wanted=WANTED):
    for field in dataclasses.fields(wanted):
        assert_array_equal(getattr(found, field.name), getattr(wanted, field.name), field.name, strict=True)


def write_v73(path, fill):
    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.mark.parametrize("ending", [*ENDINGS, ".MAT", ".Npz"])
@pytest.mark.parametrize("sizes", [(4, 3, 2), (1, 3, 1), (1, 1, 3), (3, 1, 1)])
def test_a_round_trip_keeps_every_bit(tmp_path, ending, sizes):
    problem = random_problem(1, *sizes)
    problem = problem.replace(input_names=[f'é "{i}" 🚁\\' for i in range(problem.m)])
    for original in (problem, problem.replace(Cm=np.eye(problem.n)), orb.Problem.tracking((-1, 1, 1))):
        orb.save(original, tmp_path / f"p{ending}")
        loaded = orb.load(tmp_path / f"p{ending}")
        assert_same(loaded, original)
        assert_same(loaded.replace(C=2 * loaded.C), original.replace(C=2 * original.C))
    assert [path.name for path in tmp_path.iterdir()] == [f"p{ending}"]


@pytest.mark.parametrize("ending", ENDINGS)
def test_files_of_format_1_still_open(ending):
    assert_same(orb.load(ROOT / "tests" / "data" / f"format_1{ending}"), WANTED.replace(w0=2, output_names=["level"]))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_typed_files_in_any_encoding(tmp_path, encoding, newline):
    for name, text in (("p.toml", TYPED), ("p.JSON", json.dumps({**PLANT, "source": "a book"}, indent=1))):
        (tmp_path / name).write_bytes(text.replace("\n", newline).encode(encoding))
        assert_same(orb.load(tmp_path / name))


@pytest.mark.parametrize("text", ["[0, 1; -2, -3]", "[0 -2; 1 -3]'", "[0 1 % top\n −2. -3e0];", "0 1; -2 ...\n -3"])
def test_matlab_spellings(tmp_path, text):
    (tmp_path / "p.json").write_text(json.dumps({**PLANT, "A": text}))
    assert_same(orb.load(tmp_path / "p.json"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"p": [0, 1]}, "unknown key 'p'; did you mean 'P'"),
        ({"x_0": "[0 1]"}, "unknown key 'x_0'; did you mean 'x0'"),
        ({"initial": "1 2"}, "unknown key 'initial'"),
        ({"initial": "ones(2, 1)"}, "unknown key 'initial'"),
        ({"Q": ""}, "Q is blank"),
        ({"A": "[0 1; -2]"}, "A: row 2 has 1 entries"),
        ({"A": "[0 1; 1 - 3]"}, "A: row 2 has 1 entries"),
        ({"B": "[0,5 1]"}, "decimal commas"),
        ({"A": [[0, float("nan")], [1, 1]]}, "A must be finite"),
        ({"S": None}, "S is missing.*--step"),
        ({"C": None}, "C is missing"),
        ({"Ts": -1}, "discrete-time model with no sample time"),
        ({"E": [[2, 0], [0, 1]]}, "descriptor"),
        ({"orblocks_format": 5, "new": 1}, "format version is 5"),
    ],
)
def test_mistakes_in_typed_files(tmp_path, change, message):
    (tmp_path / "p.json").write_text(json.dumps(PLANT | change))
    with pytest.raises(orb.ModelError, match=f"p.json: .*{message}"):
        orb.load(tmp_path / "p.json")


@pytest.mark.parametrize(
    "variables",
    [
        {**PLANT, "B": np.uint8([0, 1]), "C": np.uint8([[1], [0]]), "D": np.zeros((0, 0))},
        {**PLANT, "A": scipy.sparse.csc_array(np.array(PLANT["A"], dtype=float))},
        {"model": PLANT, "options": {"tol": 1}},
        {**PLANT, "t": np.arange(9000), "dt": 0.01, "note": "text", "inputs": np.eye(3), "E": [1j, -1j]},
        {"sys": {"a": PLANT["A"], "b": PLANT["B"], "c": PLANT["C"], "Ts": 0}, "S": 0, "Q": -1},
    ],
)
@pytest.mark.parametrize("compressed", [False, True])
def test_mat_files_as_they_come(tmp_path, variables, compressed):
    scipy.io.savemat(tmp_path / "p.mat", variables, do_compression=compressed)
    assert_same(orb.load(tmp_path / "p.mat"))


def test_version_4_and_version_7_3(tmp_path):
    scipy.io.savemat(tmp_path / "old.mat", {name: np.array(M, dtype=float) for name, M in PLANT.items()}, format="4")
    assert_same(orb.load(tmp_path / "old.mat"))

    def fill(file):
        model = file.create_group("model")
        model.attrs["MATLAB_class"] = np.bytes_("struct")
        for name in "BCSQ":
            model[name] = np.array(PLANT[name], dtype=float).T
        A, sparse = model.create_group("A"), scipy.sparse.csc_array(PLANT["A"])
        A.attrs.update(MATLAB_sparse=2, MATLAB_class=np.bytes_("double"))
        A.update(data=sparse.data, ir=sparse.indices.astype("u8"), jc=sparse.indptr.astype("u8"))
        model["D"] = np.uint64([0, 0])
        model["D"].attrs["MATLAB_empty"] = 1

    write_v73(tmp_path / "new.mat", fill)
    assert_same(orb.load(tmp_path / "new.mat"))


@pytest.mark.slow
def test_an_ss_object_gets_the_line_that_exports_it(tmp_path):
    def element(kind, data):
        return np.uint32([kind, len(data)]).tobytes() + data.ljust(-(-len(data) // 8) * 8, b"\0")

    opaque = element(6, np.uint32([17, 0]).tobytes()) + b"".join(element(1, word) for word in (b"G", b"MCOS", b"ss"))
    opaque += element(14, b"")  # the reference to its properties
    (tmp_path / "v7.mat").write_bytes(b"MATLAB 5.0 MAT-file".ljust(124) + b"\x00\x01IM" + element(14, opaque))
    write_v73(tmp_path / "v73.mat", lambda file: file.create_dataset("G", data=[1]).attrs.update(MATLAB_class=b"ss"))
    for name in ("v7.mat", "v73.mat"):
        with pytest.raises(orb.ModelError, match=r"\[A, B, C, D, Ts\] = ssdata\(G\); ioDelay = totaldelay\(G\); save"):
            orb.load(tmp_path / name)


def test_two_models_are_not_guessed_between(tmp_path):
    scipy.io.savemat(tmp_path / "p.mat", {"one": PLANT, "two": PLANT})
    with pytest.raises(orb.ModelError, match="one, two each hold a model"):
        orb.load(tmp_path / "p.mat")


def test_signals_and_outputs_for_a_plant_alone(tmp_path):
    scipy.io.savemat(tmp_path / "p.mat", {"A": PLANT["A"], "B": [0, 1], "Bd": [1, 0], "Q": np.eye(2)})
    wanted = orb.Problem.tracking((PLANT["A"], [0, 1], [0, 1]), orb.sinusoid(1), 3, Bd=[1, 0])
    assert_same(orb.load(tmp_path / "p.mat", reference=orb.sinusoid(1), disturbance=3, outputs=[1]), wanted)


def test_pickles_are_never_loaded(tmp_path):
    np.savez(tmp_path / "p.npz", **PLANT | {"A": np.array([print], dtype=object)})
    with pytest.raises(orb.ModelError, match="pickled"):
        orb.load(tmp_path / "p.npz")


def test_limits_are_applied_before_memory_is_taken(tmp_path):
    scipy.io.savemat(tmp_path / "p.mat", PLANT | {"A": scipy.sparse.eye_array(200_000, format="csc")})
    with zipfile.ZipFile(tmp_path / "p.npz", "w") as archive, archive.open("A.npy", "w") as stream:
        np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})
    write_v73(
        tmp_path / "q.mat", lambda file: file.create_dataset("A", shape=(10**5, 10**5), dtype="f8", chunks=(9, 9))
    )
    with (tmp_path / "p.json").open("wb") as stream:
        stream.truncate(2**30)
    for name in ("p.mat", "p.npz", "q.mat", "p.json"):
        with pytest.raises(orb.ModelError, match="limit"):
            orb.load(tmp_path / name)


@pytest.mark.parametrize("ending", ENDINGS)
def test_damaged_files_get_a_model_error(tmp_path, ending):
    path = tmp_path / f"p{ending}"
    orb.save(WANTED, path)
    whole = path.read_bytes()
    for data in (b"", whole[:40], whole[:-3], b"\xff" * 300, b"[" * 100_000):
        path.write_bytes(data)
        with pytest.raises(orb.ModelError, match=path.name):
            orb.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(stream, *_, **__):
        stream.write(b"half")
        raise OSError(28, "No space left on device")

    orb.save(WANTED, tmp_path / "p.mat")
    monkeypatch.setattr(scipy.io, "savemat", full)
    with pytest.raises(OSError, match=r"No space.*p\.mat"):
        orb.save(random_problem(0), tmp_path / "p.mat")
    assert_same(orb.load(tmp_path / "p.mat"))
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_controller_is_not_mistaken_for_a_plant(tmp_path, ending):
    for design in (orb.design_robust_regulator(WANTED), orb.design_feedforward(WANTED)):
        orb.save(design, tmp_path / f"c{ending}")
        with pytest.raises(orb.ModelError, match="holds a controller"):
            orb.load(tmp_path / f"c{ending}", reference=1)
