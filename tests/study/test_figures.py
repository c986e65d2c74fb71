import itertools

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import orblocks as orb

LAG = orb.Problem.tracking((-1, 1, 1), 1)
LAW = orb.design_feedforward(LAG, K=1)


def test_outputs_are_drawn_against_their_references():
    problem = orb.Problem.tracking((-1, 1, 1, 0.5), orb.sinusoid(2) + orb.constant(3).starting(1), 0.7)
    study = orb.compare({"d": orb.design_robust_regulator(problem)}, T=4)
    (run,), (reference, output) = study.runs.values(), study.figure("outputs").axes[0].lines
    t, r = reference.get_xydata()[run.t != 1].T
    assert r == pytest.approx(np.sin(2 * t) + 3 * (t > 1))
    assert output.get_ydata() == pytest.approx((run["plant.x"] + 0.5 * (run["plant.u"] + 0.7))[:, 0])


def test_outputs_need_a_known_reference(tmp_path):
    study = orb.compare({"d": LAW}, {"own": 0}, T=1, wire=lambda _, design: orb.closed_loop(LAG, design))
    with pytest.raises(orb.ModelError, match="references are not known"):
        study.figure("outputs")
    assert "outputs.png" not in [path.name for path in study.save(tmp_path)]


def test_the_limits_are_in_view():
    ax = orb.compare({"d": LAW}, LAG.replace(limits=orb.between(-0.5, 1.5))).figure("inputs").axes[0]
    assert {tuple(line.get_ydata()) for line in ax.lines if len(line.get_ydata()) == 2} == {(-0.5, -0.5), (1.5, 1.5)}
    assert ax.get_ylim()[0] < -0.5 < 1.5 < ax.get_ylim()[1]


@pytest.mark.parametrize(("bad", "remark"), [((-1, 1, 0, -500), "off the scale"), ((0, 1, 9, 0), "unstable")])
def test_one_bad_design_does_not_flatten_the_others(bad, remark):
    ax = orb.compare({"good": LAW, "bad": bad}, T=5).figure("inputs").axes[0]
    assert np.ptp(ax.get_ylim()) < 1.2
    assert f"bad: {remark}" in ax.get_title()


def test_equal_curves_all_show():
    widths = [line.get_linewidth() for line in orb.compare(dict.fromkeys("abc", LAW)).figure().axes[0].lines]
    assert max(np.diff(widths)) < -0.5


def test_a_transient_between_the_samples_is_drawn():
    problem = orb.Problem.tracking((-1e3, 1e3, 1), disturbance=1)
    study = orb.compare({"d": (0, 1, -300, 0)}, problem, T=100, dt=1)
    assert study.figure().axes[0].lines[0].get_ydata().max() == pytest.approx(study.rows[0]["peak_error"], rel=1e-3)


def test_no_label_overprints_another_or_leaves_the_figure():
    names = [f"a design with a name that goes on and on, number {k}" for k in range(5)]
    plants = {f"a plant that has a long name as well, with the pole at {a}": LAG.replace(A=a) for a in (-1, 2, 3)}
    figure = orb.compare(dict.fromkeys(names, LAW), plants, T=3).figure()
    FigureCanvasAgg(figure).draw()
    boxes = [text.get_window_extent() for text in (*figure.legends[0].get_texts(), *(ax.title for ax in figure.axes))]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(figure.bbox.count_contains(box.get_points()) == 2 for box in boxes)


def sweep(**grid):
    return orb.sweep({"law": LAW}, lambda a, b=1: LAG.replace(A=a, B=b), grid=grid, T=1, progress=False)


def test_two_parameters_give_a_map_of_stability():
    figure = sweep(a=[-1, 1.5, 3], b=[1, 2, 4]).figure()
    (ax,) = (ax for ax in figure.axes if ax.get_ylabel() == "b")
    stable, *_, unstable = ({tuple(point) for point in marks.get_offsets()} for marks in ax.collections)
    assert unstable == {(1.5, 1), (3, 1), (3, 2)}
    assert stable == set(itertools.product([-1, 1.5, 3], [1, 2, 4])) - unstable


@pytest.mark.parametrize("more", [{}, {"b": [0.9, 1]}])
def test_no_unstable_case_is_among_the_errors(more):
    (ax,) = (ax for ax in sweep(a=[-2, 0, 3], **more).figure().axes if ax.get_ylabel() == "steady-state error")
    assert {x for line in ax.lines for x in line.get_xdata()} == {-2, 0}


def test_a_very_late_step_fills_the_figure():
    problem = orb.Problem.tracking((-1, 1, 1), orb.constant(1).starting(1e5))
    ax = orb.compare({"PI": (0, 1, -1, -1)}, problem).figure("errors").axes[0]
    t, e = ax.lines[0].get_data()
    assert 1e5 - 5 < ax.get_xlim()[0] < 1e5
    assert np.interp(1e5 + 2, t, e) == pytest.approx(-np.exp(-2), rel=1e-3)


def test_a_noisy_design_does_not_push_a_quiet_one_out_of_view():
    problem = orb.Problem.tracking(([1], [1, 1]), 1)
    study = orb.compare({"quiet": (0, 1, -0.1, 0), "noisy": (0, 1, -1e4, -1e4)}, problem)
    noise = study.figure("sensitivities").axes[2]
    assert all(noise.get_ylim()[0] < line.get_ydata().max() < noise.get_ylim()[1] for line in noise.lines)
