"""The attributes and methods that the released manual shows, for each kind of result. None of them may go."""

from functools import cache

import numpy as np

import orblocks as orb
from tests.problems import lags, pendulum, spare
from tests.specimens import specimen
from tests.support import ROOT

_DESIGN = "problem poles plants controller feedforward sampled observed reallocated control_law loop block title facts"
_TUNED = f"{_DESIGN} margin peak_sensitivity noise_gain settling_time overshoot obstacle worst"
_MARGINS = "input sensors disk gain phase delay peak_sensitivity noise_gain frequency stable figure"


def _study():
    return orb.compare({"design": specimen("feedforward")})


def _sweep():
    return orb.sweep({"design": orb.design_feedforward(lags())}, lambda k: lags(), grid={"k": [1]}, progress=False)


def _identified():
    t = np.arange(100.0)
    log = {"time": t, "u": 1.0 * (t >= 10), "y": -np.expm1(-np.maximum(t - 10, 0) / 10)}
    return orb.identify(log, ["u"], ["y"], order=1)


def _design(name, names):
    return lambda: specimen(name), names


# For each kind of result: a function that makes one, and its names.
KINDS = {
    "problem": (
        lags,
        "A B C D S P Q Cm Dm Qm R x0 w0 n m p q dt delay lags limits rate_limits noise changes tables state_names "
        "input_names output_names operating_u operating_y operating_x origin time_unit "
        "tracking replace stated check minimal",
    ),
    "lag": (lambda: lags(delay=0.1).lags[0], "state order time correction"),
    "limits": (lambda: orb.between(0, 1), "lower upper"),
    "report": (lambda: lags().check(), "ok"),
    "assumption": (lambda: next(iter(lags().check())), "name holds margin modes fault"),
    "signal": (lambda: orb.constant(1), "starting"),
    "set of plants": (lambda: orb.PlantSet([lags()]), "nominal ranges members at"),
    "nonlinear plant": (pendulum, "x u y A B C D"),
    "identified plant": (
        _identified,
        "A B C D delay dt u y gains poles slopes fit validation_fit figure simulated alternatives plant_set",
    ),
    "solution": (lambda: orb.solve_regulator(lags()), "Pi Gamma dof residual well_posed basis"),
    "decomposition": (lambda: orb.decompose(spare().A, spare().B, spare().C), "T G M K A B C D states inputs"),
    "regulator": _design("regulator", _TUNED),
    "PID": _design("PID", f"{_TUNED} kp ki kd tf b frequencies kr kq"),
    "adaptive": _design("adaptive, limits", f"{_DESIGN} band rate margin where"),
    "feedforward": _design("feedforward", f"{_DESIGN} K L Pi Gamma E"),
    "observer": _design("observer", f"{_DESIGN} K L Pi Gamma G"),
    "robust": _design("robust", f"{_DESIGN} K G Phi Psi"),
    "low gain": _design("low gain", f"{_DESIGN} K Phi Psi decay"),
    "allocation": _design(
        "schedule",
        f"{_DESIGN} peak lower_bound input_peak transient_peak plans period times thetas Pis Gammas K solution "
        "baselines",
    ),
    "decoupling": _design(
        "decoupling", f"{_DESIGN} K L Pi Gamma relative_degrees internal_poles decay Qx Ru Qx_used hinf_gain gains"
    ),
    "h2": _design("h2", f"{_DESIGN} K G h2_norm riccati covariance plant"),
    "observed": _design("observed", f"{_DESIGN} K L G"),
    "sampled": _design("sampled", _DESIGN),
    "reallocated": _design("reallocated", _DESIGN),
    "generalised plant": (lambda: specimen("h2").plant, "A B1 B2 C1 D1 C2 D2 X U Lam"),
    "controller": (lambda: specimen("robust").controller, "A B C D inputs widths dt latency limited"),
    "limited controller": (lambda: specimen("robust").controller.limited, "A B C D W"),
    "bare schedule": (
        lambda: orb.load_design(ROOT / "tests" / "data" / "format_1_schedule.npz"),
        "K Ls times period w0",
    ),
    "loop": (lambda: specimen("feedforward").loop, "poles stable margins steady_state response"),
    "response": (lambda: specimen("feedforward").loop.response, "settling_time"),
    "margins of a loop": (lambda: specimen("feedforward").loop.margins, "peak_sensitivity"),
    "margins": (lambda: orb.margins(specimen("feedforward")), _MARGINS),
    "margins of a set": (lambda: orb.margins(orb.design_feedforward(lags()), [lags()]), f"{_MARGINS} worst"),
    "run": (lambda: orb.simulate(orb.closed_loop(lags(), (0, 1, -1, 0)), 1), "t j method solver poles"),
    "study": (_study, "rows runs worst figure report to_csv save"),
    "sweep": (_sweep, "rows runs interrupted figure to_csv save"),
}


@cache
def example_of(kind):
    return KINDS[kind][0]()


def names_of(kind):
    return KINDS[kind][1].split()


def names_on(thing):
    """The documented names of any object."""
    kinds = [kind for kind in KINDS if type(example_of(kind)) is type(thing)]
    if not kinds and isinstance(thing, orb.Design):
        return _DESIGN.split()
    return [name for kind in kinds for name in names_of(kind)]
