"""Exported C code, compiled and in the loop."""

import ctypes
import shutil
import subprocess
import tempfile
from pathlib import Path

import control
import numpy as np
import pytest
import scipy.linalg

import orblocks as orb

CC = shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")
WARNINGS = ["-pedantic", "-Wall", "-Wextra", "-Werror", "-Wdouble-promotion", "-Wconversion", "-Wshadow"]
WARNINGS += ["-Wfloat-equal", "-Wundef"]
CORTEX_M4F = "-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"


def cc(*arguments, compiler=CC):
    if compiler is None or not shutil.which(compiler):
        pytest.skip(f"{compiler or 'a C compiler'} was not found")
    command = [compiler, "-std=c99", *WARNINGS, "-Wmissing-prototypes", "-O2", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)


def assert_passes_its_self_test(design, folder, **options):
    """Write r.c with its self-test, which must pass. Neither the C compiler nor clang may warn."""
    files = folder / "r.c", folder / "r_test.c"
    orb.save(design, files[0], self_test=True, **options)
    assert cc("-DR_TEST_MAIN", *files, "-o", folder / "test").stderr == ""
    assert subprocess.run([folder / "test"]).returncode == 0
    assert cc("-fsyntax-only", *files, compiler="clang").stderr == ""


def assert_needs_no_library_on_a_cortex_m4f(source):
    """The code must compile for that processor without a warning, and leave no symbol undefined."""
    compiled = source.with_suffix(".o")
    assert cc(*CORTEX_M4F, "-Os", "-c", source, "-o", compiled, compiler="arm-none-eabi-gcc").stderr == ""
    assert subprocess.check_output(["arm-none-eabi-nm", "-u", compiled]) == b""


class Compiled:
    """Call it with v for u."""

    def __init__(self, design, folder, precision="double", name="regulator", prefix="regulator", **options):
        folder = Path(tempfile.mkdtemp(dir=folder))  # a library is loaded only once from one path
        self.path = folder / f"{name}.c"
        orb.save(design, self.path, precision=precision, **options)
        done = cc("-shared", "-fPIC", self.path, "-o", folder / "code.so")
        assert done.returncode == 0, done.stderr
        library = ctypes.CDLL(str(folder / "code.so"))
        self.header, self.source = (self.path.with_suffix(end).read_text(encoding="utf-8") for end in (".h", ".c"))
        self.kind = {"double": np.float64, "float": np.float32}[precision]
        self.state = ctypes.create_string_buffer(b"\xff" * 2**16)  # NaN, wherever init forgets something
        self._step, self._m = library[f"{prefix}_step"], design.problem.m
        library[f"{prefix}_init"](self.state)
        self.function = lambda name: library[f"{prefix}_{name}"]

    def call(self, name, *vectors):
        """The status that a function of the state and of these vectors returns."""
        arrays = [np.array(vector, dtype=self.kind) for vector in vectors]
        return self.function(name)(self.state, *(ctypes.c_void_p(array.ctypes.data) for array in arrays))

    def set_failed(self, index, failed, value):
        real = np.ctypeslib.as_ctypes_type(self.kind)
        return self.function("set_failed")(self.state, index, failed, real(value))

    def __call__(self, v):
        v, u = np.array(v, dtype=self.kind), np.empty(self._m, dtype=self.kind)
        self.status = self._step(self.state, ctypes.c_void_p(v.ctypes.data), ctypes.c_void_p(u.ctypes.data))
        return u.astype(float)


def close_loop(problem, controller, step, samples):
    """(e, u) just before each sample, with the plant stepped exactly and `step` called as the header says.

    A delay must be the same number of whole samples on every input.
    """
    in_the_delay = [np.zeros(problem.m)] * (round(problem.delay.max() / controller.dt) if problem.lags else 0)
    problem = problem.replace(delay=None) if problem.lags else problem
    A, B, _ = problem.with_exosystem()
    size, m = B.shape
    hold = scipy.linalg.expm(np.block([[A, B], [np.zeros((m, size + m))]]) * controller.dt)[:size]
    state = np.concatenate([problem.x0, problem.w0])
    u = np.zeros(m) if problem.limits is None else np.clip(0, problem.limits.lower, problem.limits.upper)
    waiting, errors, inputs = [u] * controller.latency, [], []
    changes = {round(time / controller.dt): jump for time, jump in problem.changes}
    for k in range(samples):
        state[problem.n :] += changes.get(k, 0.0)
        x, w = state[: problem.n], state[problem.n :]
        e, y = problem.C @ x + problem.D @ u + problem.Q @ w, problem.Cm @ x + problem.Dm @ u + problem.Qm @ w
        errors.append(e)
        inputs.append(u)
        signals = {"x": x, "w": w, "e": e, "y": y, "r": problem.R @ w}
        waiting.append(step(np.concatenate([signals[name] for name in controller.inputs])))
        u = waiting.pop(0)
        in_the_delay.append(u)
        state = hold @ np.concatenate([state, in_the_delay.pop(0)])
    return np.array(errors), np.array(inputs)


def in_c(code, plant, reference, dt, samples, delay=1, before=lambda k: None):
    """The error at the samples, on python-control's sampled plant behind a delay of whole samples."""
    system, errors = control.ss(plant).sample(dt), []
    x, waiting = np.zeros(system.nstates), [np.zeros(1)] * delay
    for k, r in enumerate(reference(dt * np.arange(samples))):
        before(k)
        errors.append((system.C @ x)[0] - r)
        waiting.append(code(errors[-1:]))
        x = system.A @ x + system.B @ waiting.pop(0)
    return np.array(errors)
