"""Damaged files, in a process of their own: each gives a result or a ModelError, and none ends the interpreter."""

import subprocess
import sys
import tracemalloc
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import orblocks as orb
from orblocks.files.formats import isolation, nodes

READ = """
import pathlib, sys, warnings, orblocks as orb
warnings.simplefilter("ignore")
for path in sorted(pathlib.Path(sys.argv[1]).glob("damaged*")):
    print(path.name, flush=True)
    try:
        orb.load_design(path) if sys.argv[2] == "design" else orb.load(path, reference=1)
    except orb.ModelError:
        print("refused")
"""
PLANT = {"A": -np.eye(3), "B": np.ones((3, 1)), "C": np.ones((1, 3))}
WORKSPACE = {
    "plant": PLANT | {"A": scipy.sparse.csc_array(PLANT["A"]), "state_names": np.array(["a", "b", "c"], dtype=object)},
    "title": "a plant",
    "z": np.array([1j]),
}


def hdf5(path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in PLANT.items():
            file.create_dataset(name, data=value.T, compression="gzip").attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def design(path):
    orb.save(orb.design_robust_regulator(orb.Problem.tracking((-1, 1, 1), 1, limits=2)), path)


WRITERS = {  # how to write it, its ending, and the number of damaged copies
    "version 4": (lambda path: scipy.io.savemat(path, PLANT, format="4"), ".mat", 150),
    "version 5": (lambda path: scipy.io.savemat(path, PLANT), ".mat", 300),
    "version 5, a struct": (lambda path: scipy.io.savemat(path, WORKSPACE), ".mat", 600),
    "version 7": (lambda path: scipy.io.savemat(path, WORKSPACE, do_compression=True), ".mat", 150),
    "version 7.3": (hdf5, ".mat", 8),
    "npz": (lambda path: np.savez(path, **PLANT), ".npz", 150),
    **{f"design{ending}": (design, ending, 100) for ending in (".mat", ".npz", ".json", ".toml")},
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", WRITERS)
def test_a_damaged_file_is_a_model_error(kind, tmp_path):
    write, ending, count = WRITERS[kind]
    write(tmp_path / f"sound{ending}")
    sound, rng = np.fromfile(tmp_path / f"sound{ending}", np.uint8), np.random.default_rng(0)
    for number in range(count):
        data, places = sound.copy(), rng.integers(len(sound), size=rng.integers(1, 5))
        data[places] = rng.choice([0, 1, 5, 14, 15, 127, 255, *rng.integers(256, size=7)], len(places))
        data[: places[0] + 1 if number % 8 == 0 else None].tofile(tmp_path / f"damaged{number}{ending}")
    command = [sys.executable, "-c", READ, tmp_path, kind.partition(".")[0]]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-30:] + run.stderr
    assert run.stdout.count("damaged") == count
    assert "refused" in run.stdout


@pytest.mark.parametrize("ending", [".mat", ".npz"])
@pytest.mark.parametrize("read", [orb.load, orb.load_design])
def test_the_size_limit_holds_for_the_whole_file_before_it_is_unpacked(ending, read, tmp_path, monkeypatch):
    path, parts = tmp_path / f"large{ending}", {f"log{k}": np.zeros((500, 500)) for k in range(20)}
    scipy.io.savemat(path, parts, do_compression=True) if ending == ".mat" else np.savez_compressed(path, **parts)
    assert zipfile.is_zipfile(path) == (ending == ".npz")
    monkeypatch.setattr(nodes, "MOST_BYTES", 10 << 20)
    tracemalloc.start()
    try:
        with pytest.raises(orb.ModelError, match=r"the file.*limit"):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 10 << 20
    finally:
        tracemalloc.stop()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "message"),
    [
        ("import os; os._exit(9)", "ended with the code 9"),
        ("import time; time.sleep(60)", "did not end within 2 s"),
        ("import time; taken = b'x' * 2**28; time.sleep(60)", "the file unpacks to more than the limit"),
    ],
    ids=["crash", "hang", "memory"],
)
def test_a_reader_that_goes_astray_is_a_model_error_and_the_next_file_is_read(task, message, tmp_path, monkeypatch):
    scipy.io.savemat(tmp_path / "p.mat", PLANT)
    orb.load(tmp_path / "p.mat", reference=1)
    with monkeypatch.context() as patch, pytest.raises(orb.ModelError, match=message):
        patch.setattr(isolation, "_READING_TIME", 2)
        patch.setattr(nodes, "MOST_BYTES", 100 << 20)
        isolation.isolated(exec, task.encode())
    assert orb.load(tmp_path / "p.mat", reference=1).n == 3


def test_threads_and_a_change_of_folder_get_their_own_files(tmp_path, monkeypatch):
    for k in range(8):
        scipy.io.savemat(tmp_path / f"{k}.mat", {"A": -k, "B": 1, "C": 1})
    orb.load(tmp_path / "0.mat", reference=1)
    monkeypatch.chdir(tmp_path)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda k: -orb.load(f"{k}.mat", reference=1).A.item(), range(8))) == list(range(8))


def test_an_archive_whose_directory_hides_an_array_is_refused(tmp_path):
    np.savez(tmp_path / "p.npz", **PLANT, D=2.0)
    data = bytearray((tmp_path / "p.npz").read_bytes())
    data[data.rindex(b"C.npy") - 14] = 255  # the length of its comment, which now covers the entry of D
    (tmp_path / "p.npz").write_bytes(data)
    with pytest.raises(orb.ModelError, match="damaged"):
        orb.load(tmp_path / "p.npz", reference=1)


def test_a_table_may_be_longer_than_a_model(tmp_path):
    problem = orb.Problem.tracking((-1, 1, 1), orb.table(np.arange(6000), np.sin(np.arange(6000))))
    orb.save(problem, tmp_path / "p.mat")
    assert len(orb.load(tmp_path / "p.mat").tables[0][1].times) == 6000
