import numpy as np
import pytest

import orblocks as orb


def lag(gain=2.0, time=None):
    return orb.Problem.tracking((-1 / time, gain / time, 1), 1)


def gain_and_time(problem):
    return (problem.B / -problem.A).item(), -1 / problem.A.item()


def test_the_nominal_plant_has_the_defaults_or_else_the_middle():
    plants = orb.PlantSet(lag, gain=(1, 5), time=(10, 30))
    assert gain_and_time(plants.nominal) == pytest.approx((2, 20))
    corners = [gain_and_time(member) for member in plants.members.values()][1:]
    assert np.allclose(corners, [(1, 10), (1, 30), (5, 10), (5, 30)])
    assert repr(plants) == "<PlantSet: gain from 1 to 5, time from 10 to 30>"


def test_the_first_of_a_list_or_a_dict_is_nominal():
    first, second = lag(1, 1), lag(2, 2)
    assert orb.PlantSet([first, second]).nominal is first
    assert orb.PlantSet({"hot": second, "cold": first}).members == {"hot": second, "cold": first}


def test_a_box_of_many_parameters_does_not_build_every_corner():
    plants = orb.PlantSet(lambda **values: lag(sum(values.values()), 1), **{f"k{i}": (1, 2) for i in range(12)})
    assert len(plants.members) == 1 + 2 * 12


def fails_when_hot(heat):
    return lag(1, 1 if heat < 90 else {}["hot"])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: orb.PlantSet(lag, time=(3, 1)), r"range of time is reversed: write \(1, 3\)"),
        (lambda: orb.PlantSet(lag, time=(2, 2)), "range of time is empty"),
        (lambda: orb.PlantSet(lag, time=(1, 2, 3)), "range of time must be a pair"),
        (lambda: orb.PlantSet(lag, time=(1, np.inf)), "range of time"),
        (lambda: orb.PlantSet(lag, mass=(1, 2)), "no parameter mass; it has gain, time"),
        (lambda: orb.PlantSet(lag), "at least one parameter"),
        (lambda: orb.PlantSet([lag(1, 1)], time=(1, 2)), "range of time needs a function"),
        (lambda: orb.PlantSet([]), "empty"),
        (lambda: orb.PlantSet(fails_when_hot, heat=(20, 100)), "at heat=100 cannot be built: KeyError"),
        (lambda: orb.PlantSet(lambda time: (-1, 1, 1), time=(1, 3)), "member time=2 of the set must be a Problem"),
        (
            lambda: orb.PlantSet({"one": lag(1, 1), "two": orb.Problem.tracking((-1, [[1, 1]], 1), 1)}),
            "member two of the set has 2 inputs.*nominal one has 1 input",
        ),
        (lambda: orb.PlantSet(lag, time=(1, 2)).at(gain=1), "each parameter of the set: time"),
    ],
)
def test_a_malformed_set_is_refused_by_its_parameter_or_member(make, message):
    with pytest.raises(orb.ModelError, match=message):
        make()
