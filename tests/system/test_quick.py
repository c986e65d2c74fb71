from tests import quick

IDS = ["a.py::f[0]", "a.py::f[x::y]", "a.py::g", "a.py::h", "b.py::f", "c.py::f[0]", "c.py::g[0]", "c.py::g[1]"]


def test_the_modules_take_turns_and_each_function_gives_one_case():
    assert quick.choose(IDS, 5) == {"a.py::f[0]", "b.py::f", "c.py::f[0]", "a.py::g", "c.py::g[0]"}


def test_no_module_is_left_out_however_many_there_are():
    assert quick.choose(IDS, 1) == {"a.py::f[0]", "b.py::f", "c.py::f[0]"}


def test_a_slow_test_gives_way_to_the_next_of_its_module():
    assert quick.choose(IDS, 1, slow=("a.py::f", "b.py")) == {"a.py::g", "c.py::f[0]"}
