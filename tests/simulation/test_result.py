"""A run as a table and as a plot, and results in a notebook."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import orblocks as orb
from tests.loop.diagrams import LAGS, chain, diagram, fan, loop_of


@pytest.fixture(scope="module")
def run():
    bd = diagram()
    speed = chain(bd, bd.CONSTANT(2.0, name="<b>push</b> [N]"), bd.INTEGRATOR(name="speed [m/s]"))
    chain(bd, speed, bd.GAIN(np.array([1.0, -1.0]), name="pair"))
    return orb.simulate(bd, 1, 0.25)


def test_the_table_has_a_column_for_each_entry_by_time(run):
    table = run.to_dataframe()
    assert list(table) == ["<b>push</b> [N]", "speed [m/s]", "pair[0]", "pair[1]"] and table.index.name == "time"
    assert_allclose(table.loc[0.75], [2, 1.5, 1.5, -1.5])


def test_the_plot_has_a_panel_for_each_name_with_its_unit(run):
    first, second = run.plot("speed [m/s]", ["pair", "speed [m/s]"]).axes
    assert (first.get_ylabel(), second.get_xlabel()) == ("speed [m/s]", "time [s]")
    assert [text.get_text() for text in second.get_legend().get_texts()] == ["pair 1", "pair 2", "speed [m/s]"]
    assert_allclose(second.lines[1].get_ydata(), -2 * second.lines[1].get_xdata())
    assert len(run.plot().axes) == 3
    with pytest.raises(orb.ModelError, match="pair"):
        run.plot("pari")


def test_a_plot_shows_in_a_notebook_and_in_a_window(run, monkeypatch):
    figure, shown = run.plot("pair"), []
    assert figure._repr_png_().startswith(b"\x89PNG") and not plt.get_fignums()
    monkeypatch.setattr(plt, "show", lambda: shown.append(plt.gcf()))
    figure.show()
    plt.close(figure)
    assert shown == [figure]


def test_results_are_tables_in_a_notebook_and_names_stay_text(run):
    assert "&lt;b&gt;push" in run._repr_html_() and "ends at -2" in run._repr_html_()
    design = orb.design_robust_regulator(orb.Problem.tracking(LAGS, 1))
    for result in (design, orb.margins(design)):
        assert "<table" in result._repr_html_() and f"{orb.margins(design).disk:.3g}" in result._repr_html_()
    assert "48" in loop_of(fan())._repr_html_()


@pytest.mark.parametrize("options", [{}, {"method": "ode"}])
def test_a_run_ends_at_the_crossing_of_a_stop(options):
    bd = diagram()
    chain(bd, bd.CONSTANT(1.0), bd.INTEGRATOR(), bd.STOP(lambda x: x - 1.9))
    assert orb.simulate(bd, 1000, **options).t[-1] == pytest.approx(1.9)
