"""What closed_loop makes of a problem and a controller."""

import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lti

import orblocks as orb
from orblocks.laws.law import Controller
from tests.support import assert_close

METHODS = pytest.mark.parametrize("method", ["exact", "ode"])
LAG = ([[0, 1], [-2, -3]], [0, 1], [1, 0])


def gain(D, inputs=("e",), widths=(1,)):
    return Controller(np.zeros((0, 0)), np.zeros((0, sum(widths))), np.zeros((1, 0)), np.array([D]), inputs, widths)


@pytest.mark.parametrize("system", [lti([-2, -1], [1, 0]), control.tf([-2, -1], [1, 0]), (0, 1, -1, -2)])
def test_a_linear_system_is_a_controller(system):
    run = orb.simulate(orb.closed_loop(orb.Problem.tracking((0, 1, 1), 1), system), 5)
    assert_allclose(run["plant.e"][:, 0], (run.t - 1) * np.exp(-run.t), atol=1e-12)


@METHODS
def test_the_reference_its_changes_and_the_limits_are_wired(method):
    problem = orb.Problem.tracking((0, 1, 1), 1 + orb.constant(4).starting(1), limits=orb.between(0, 3))
    run = orb.simulate(orb.closed_loop(problem, gain([0.0, 1.0], ("e", "r"), (1, 1))), 2, 0.25, method=method)
    assert_allclose(run["controller.r"][:, 0], 1 + 4 * run.j)
    assert_allclose(run["plant.x"][:, 0], run.t + 2 * np.maximum(run.t - 1, 0), atol=1e-10)
    assert_array_equal(run.changes, [1])


def noise_of(problem, controller, name, dt=0.01, T=20, method="auto"):
    run = orb.simulate(orb.closed_loop(problem, controller), T, dt, method=method)
    assert_allclose(run["plant.e"], run["plant.x"] @ problem.C.T + run["exosystem.w"] @ problem.Q.T, atol=1e-12)
    return run[f"controller.{name}"] - run[f"plant.{name}"]


def test_every_design_reads_the_same_noise_at_any_dt():
    problem = orb.Problem.tracking(LAG, 1, noise=0.2)
    robust = orb.design_robust_regulator(problem)
    noise = noise_of(problem, robust, "e")
    assert noise.std() == pytest.approx(0.2, rel=0.1)
    assert_close(noise_of(problem, orb.design_observer_regulator(problem), "y"), noise, 1e-10)
    assert_close(noise_of(problem, robust, "e", dt=0.04), noise[::4], 1e-10)
    assert_close(noise_of(problem, robust, "e", T=1, method="ode"), noise[:101], 1e-10)
    of_x = noise_of(problem, orb.design_feedforward(problem), "x")
    assert_close(of_x[:, :1], noise, 1e-10)
    assert abs(np.corrcoef(of_x.T)[0, 1]) < 0.1


@pytest.mark.slow
def test_a_noisy_limited_loop_agrees_with_plain_run_and_takes_another_seed():
    problem = orb.Problem.tracking(LAG, 1, noise=0.2, limits=2.5)
    bd = orb.closed_loop(problem, (0, 1, -1, -2))
    run = orb.simulate(bd, 1, 0.1)
    plain = bd.runtime.run(bd, T=1, dt=0.1, watch=[bd["plant"].x], rtol=1e-9, atol=1e-11)
    bd.done()
    assert_close(plain.y[-1], run["plant.x"][-1], 1e-7)
    bd["e_sensor"].set_param("seed", 1)
    assert np.abs(orb.simulate(bd, 1, 0.1)["plant.x"] - run["plant.x"]).max() > 1e-4


@pytest.mark.slow_for("-*-ode")
@METHODS
@pytest.mark.parametrize("D", [-0.5, -40.0, 3.0])
def test_feedthrough_in_plant_and_controller_is_solved(method, D):
    loop = control.feedback(control.ss(-1, 1, 1, 0.5) * control.ss(2 * np.sign(D) - 2, 1, -1, D), 1, sign=1)
    bd = orb.closed_loop(orb.Problem.tracking((-1, 1, 1, 0.5), 1), (2 * np.sign(D) - 2, 1, -1, D))
    run = orb.simulate(bd, 0.5, 0.05, method=method)
    assert_close(run["plant.e"][:, 0], -1 - control.step_response(loop, run.t).outputs, 1e-8)
    assert_close(np.sort_complex(run.poles), np.sort_complex(loop.poles()), 1e-10)


@pytest.mark.slow
def test_a_limit_inside_an_algebraic_loop_under_every_method():
    problem = orb.Problem.tracking((-1, 1, 1, 0.5), orb.sinusoid(2, amplitude=3), limits=1)
    bd = orb.closed_loop(problem, (0, 1, -1, -30))
    exact, ode = orb.simulate(bd, 2, 0.1), orb.simulate(bd, 2, 0.1, method="ode")
    assert (exact["plant.u"].min(), exact["plant.u"].max()) == (-1, 1)
    assert_close(ode["plant.e"], exact["plant.e"], 1e-7)
    assert_close(bd.runtime.run(bd, T=2, watch=[bd["plant"].e], rtol=1e-8).y[-1], exact["plant.e"][-1], 1e-4)


def test_a_hand_wired_algebraic_loop_of_stock_blocks(bd):
    total, cube = bd.SUM("+-"), bd.FUNCTION(lambda v: v**3)
    bd.connect(bd.TIME(), total[0])
    bd.connect(total, cube, bd.GAIN(1.0, name="v"))
    bd.connect(cube, total[1])
    run = orb.simulate(bd, 10, 1)
    assert_allclose(run["v"][:, 0] + run["v"][:, 0] ** 3, run.t, atol=1e-12)


def test_an_algebraic_loop_that_is_not_well_posed_is_refused():
    with pytest.raises(orb.ModelError, match=r"algebraic loop.* not well posed"):
        orb.closed_loop(orb.Problem.tracking((-1, 1, 1, 1), 1), orb.LinearController(A=0, B=1, C=-1, D=1))


def test_a_limit_in_a_loop_of_positive_gain_above_one_is_refused():
    problem = orb.Problem.tracking((-1, 1, 1, 1), orb.sinusoid(1, amplitude=9), limits=1)
    with pytest.raises(orb.ModelError, match="algebraic loop"):
        orb.simulate(orb.closed_loop(problem, (-1, 1, 0, 3)), 6)


def test_a_loose_port_and_crossed_limits_are_named(bd):
    bd.connect(bd.CONSTANT(1.0), bd.CLIP(2.0, 1.0, name="clip"))
    with pytest.raises(orb.ModelError, match="'clip': min must not exceed max"):
        orb.simulate(bd, 1)
    bd = bd.runtime.blockdiagram()
    bd.connect(bd.CONSTANT(1.0), bd.PLANT(A=1, B=1, C=1).u)
    with pytest.raises(orb.ModelError, match=r"does not compile.*connected"):
        orb.simulate(bd, 1)


def test_threads_leave_stdout_and_the_warning_filters_alone(capsys):
    problem, before = orb.Problem.tracking(LAG, 1, limits=3), (sys.stdout, list(warnings.filters))

    def last(k):
        bd = orb.closed_loop(problem, (0, 1, -1, -2))
        return orb.simulate(bd, 1, 0.5, method=("exact", "ode")[k % 2])["plant.e"][-1, 0]

    with ThreadPoolExecutor(3) as pool:
        assert np.ptp(list(pool.map(last, range(6)))) < 1e-8
    assert (sys.stdout, list(warnings.filters)) == before
    assert capsys.readouterr() == ("", "")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the limit on the address space is Linux's")
def test_the_process_s_memory_limit_is_respected():
    script = """
import resource, orblocks as orb
bd = orb.closed_loop(orb.Problem.tracking((-1, 1, 1), 1), (0, 1, -1))
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 400_000_000,) * 2)
try:
    orb.simulate(bd, 5, 1e-6)
except orb.ModelError as error:
    print(len(orb.simulate(bd, 5, float(str(error).split("dt=")[1].split()[0])).t))
"""
    assert int(subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout) > 1e5


def test_a_law_of_the_state_on_a_plant_with_another_delay_is_refused_with_a_remedy():
    problem = orb.Problem.tracking(([[0, 1], [-2, -3]], [0, 1], [1, 0]), 1)
    design, delayed = orb.design_feedforward(problem), problem.replace(delay=0.1)
    with pytest.raises(orb.ModelError, match=r"reads 2 states, and this plant has 7.*design\.observed"):
        orb.closed_loop(delayed, design)
    assert abs(orb.simulate(orb.closed_loop(delayed, design.observed()), T=100)["plant.e"][-1, 0]) < 1e-6


def test_a_delay_leaves_the_noise_as_it_is():
    problem = orb.Problem.tracking(([[0, 1], [-2, -3]], [0, 1], [1, 0]), 1, noise=0.1)
    design = orb.design_robust_regulator(problem)
    runs = [orb.simulate(orb.closed_loop(each, design), T=5) for each in (problem, problem.replace(delay=0.01))]
    plain, delayed = (run["controller.e"] - run["plant.e"] for run in runs)
    assert plain.std() == pytest.approx(0.1, rel=0.2)
    assert np.abs(plain - delayed).max() < 1e-12
