import json
import random
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import orblocks as orb
from orblocks.files.models.reading import read_model

MOTOR = """\
# a DC motor
A = "[-b/J, K/J; -K/L, -R/L]"
B = [0, "1/L"]
C = [1, 0]
reference = "constant(speed) + constant(-speed/2).starting(0.5)"
disturbance = "sinusoid(2*pi*50, amplitude=0.1)"
limits = "between(0, supply)"
noise = 0.01
delay = "tau"

[parameters]
R = "2*L"
J = 0.01
b = 0.1
K = 0.01
L = 0.5
speed = 2
supply = 24
tau = 1e-3
"""
SCRIPT = """\
clc; clear all; close all
%{
A = 'not this';
%}
J = 0.01;  b = 0.1;   % it's the load
K = 0.01, R = 1
L = 0.5;
A = [-b/J   K/J
     -K/L  ...  the armature
     -R/L];
B = [0 1/L]';
C = [1 0]; D = 0;
limits = 24;
"""
MOTOR_A = [[-10, 1], [-0.02, -2]]


@pytest.fixture
def load(tmp_path):
    def run(text, ending=".m", encoding="utf-8", **arguments):
        path = tmp_path / f"p{ending}"
        path.write_bytes(text.encode(encoding))
        return orb.load(path, **({"reference": 1} if ending == ".m" else {}) | arguments)

    return run


@pytest.fixture
def value(tmp_path):
    def run(text):
        (tmp_path / "v.json").write_text(json.dumps({"A": -1, "B": 1, "C": 1, "Bd": text}))
        return read_model(tmp_path / "v.json").variables["Bd"]

    return run


def response(problem, s):
    p = problem.replace(delay=None)
    delay = 0 if problem.delay is None else problem.delay
    return (p.C @ np.linalg.solve(s * np.eye(p.n) - p.A, p.B) + p.D) * np.exp(-s * delay)


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("-1/3", -1 / 3),
        ("2*pi - sqrt(2)^2", 2 * np.pi - 2),
        ("-2^2, 2^-1, 2**3, 2^3^2, 1 - -1, 1./[2 4].^2", [-4, 0.5, 8, 64, 2, 1 / 4, 1 / 16]),
        ("[1 -2, 1 - 2, 1-2, 1- 2, (1 -2) +3]", [1, -2, -1, -1, -1, -1, 3]),
        ("[pi (2)]", [np.pi, 2]),
        ("[[1 2]' [3; 4]]", [[1, 3], [2, 4]]),
        ("[zeros(1,2) 1; eye(2), ones(2, 1)]", [[0, 0, 1], [1, 0, 1], [0, 1, 1]]),
        ("[2 0; 0 4] \\ [2; 2]", [1, 0.5]),
        ("[2 2] / [2 0; 1 4] + [1 1] * inv(diag([1 2]))^2", [1.75, 0.75]),
        ("conv([1 1], poly([-2]))", [1, 3, 2]),
        ("0:0.1:0.3", [0, 0.1, 0.2, 0.3]),
        ("blkdiag(1, A, size(B, 1))", np.diag([1, -1, 1])),
        ("[1\u00a0−2\u00a0*\u00a0π]", [1, -2 * np.pi]),
    ],
)
def test_expressions_mean_what_they_mean_in_matlab(value, text, wanted):
    assert_allclose(value(text), wanted, rtol=1e-14, strict=False)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2pi", "needs its \\*"),
        ("sqr(2)", "did you mean 'sqrt'"),
        ("sqrt(-1)", "must be real"),
        ("0/0", "not a number"),
        ("9^9^9^9", "must be finite"),
        ("2**3**2", "needs brackets"),
        ("[1 2] * [3 4]", "cannot combine"),
        ("[1 2] + [3; 4]", "cannot combine"),
        ("inv([1 1; 1 1])", "singular"),
        ("Bd", "circle"),
        ("1\u202f000", "thousands"),
        ("__import__('os')", "not known"),
        ("(" * 1000 + "1" + ")" * 1000, "nested"),
        ("zeros(1e6)", "over the limit"),
        ("1:1e12", "over the limit"),
        ("eye(3000)^1e15", "more work"),
        ("conv(ones(1, 1e6), ones(1, 1e6))", "more work"),
        ("1" * 50_000 + "x", "not expected"),
    ],
    ids=lambda each: each[:20],
)
def test_bad_and_dear_expressions_are_refused(value, text, message):
    with pytest.raises(orb.ModelError, match=message):
        value(text)


def test_a_typed_model_with_parameters_signals_and_conditions(load, tmp_path):
    problem = load(MOTOR, ".toml")
    reference = orb.constant(2) + orb.constant(-1).starting(0.5)
    wanted = orb.Problem.tracking((MOTOR_A, [0, 2], [1, 0]), reference, orb.sinusoid(100 * np.pi, 0.1), delay=1e-3)
    for name in ("A", "B", "C", "S", "P", "Q", "w0"):
        assert_array_equal(getattr(problem, name), getattr(wanted, name))
    assert (problem.limits, problem.noise, problem.changes[0][0]) == (orb.between(0, 24), 0.01, 0.5)
    changed = load(MOTOR, ".toml", parameters={"L": np.float64(0.25), "speed": "2*pi"}, disturbance=3)
    assert (changed.A[1, :2].tolist(), changed.w0.tolist()) == ([-0.04, -2], [2 * np.pi, 3])
    assert read_model(tmp_path / "p.toml").parameters["R"] == 1
    with pytest.raises(orb.ModelError, match="no parameter 'l'; it has R, J"):
        load(MOTOR, ".toml", parameters={"l": 1})


def test_wood_berry_typed(load):
    text = """
    num = [[12.8, -18.9], [6.6, -19.4]]
    den = [["[T 1]", [21, 1]], [[10.9, 1], ["14.4", 1]]]
    delay = "[1 3; 7 3]"
    reference = [1, "none"]
    limits = {lower = -1, upper = [2, inf]}
    parameters = {T = 16.7}
    """
    problem, lags = load(text, ".toml"), np.array([[16.7, 21], [10.9, 14.4]])
    assert_allclose(
        response(problem, 1j),
        [[12.8, -18.9], [6.6, -19.4]] / (1j * lags + 1) * np.exp(-1j * np.array([[1, 3], [7, 3]])),
    )
    assert (problem.q, problem.limits) == (1, orb.between(-1, [2, np.inf]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"delay": "10 ms"}, "delay: the name 'ms' is not known"),
        ({"delay": "tua", "parameters": {"tau": 1}}, "did you mean 'tau'"),
        ({"reference": "step(1)"}, "reference: the function 'step' is not known"),
        ({"reference": "ramp(1) * ramp(1)"}, "do not multiply"),
        ({"S": 0}, "both S and a reference"),
        ({"num": 1, "den": [1, 1]}, "both a transfer function and A"),
        ({"A": "-a", "parameters": {"a": "b", "b": "a"}}, "a -> b -> a"),
        ({"parameters": {"a": {"b": 1}}}, "is a table"),
        ({"parameters": {"a": [1, [2]]}}, "must be a number"),
        ({"m": 2}, r"\[parameters\]"),
        ({"limits": 1, "lower_limits": 0}, "both limits and"),
        ({"Ts": "-1"}, "discrete-time model with no sample time"),
    ],
)
def test_mistakes_in_typed_models(load, change, message):
    with pytest.raises(orb.ModelError, match=message):
        load(json.dumps({"A": -1, "B": 1, "C": 1, "reference": 1} | change), ".json")


def test_what_was_a_remark_or_a_table_of_matrices_still_is(load):
    remarks = {"reference": "Ogata (2010), p. 3", "noise": "white, at the sensor", "delay": "none"}
    model = {"parameters": {"A": -1, "B": 1, "C": 1, "S": 0}}
    with pytest.warns(UserWarning, match="noise is in words") as caught:
        assert load(json.dumps(model | remarks), ".json").A == -1
    assert len(caught) == 1
    assert load(json.dumps(model | {"reference": "10.1109/TAC.2024"}), ".json").q == 1


@pytest.mark.parametrize(("text", "ending"), [(MOTOR, ".toml"), (SCRIPT, ".m")])
def test_code_pages_in_comments_and_pasted_spaces(load, text, ending):
    comment = "#" if ending == ".toml" else "%"
    for encoding, words in (("cp1252", "Größe"), ("shift_jis", "表"), ("gbk", "电机"), ("utf-16", "é")):
        assert load(f"{comment} {words}\n{text}", ending, encoding).stated()["A"].tolist() == MOTOR_A
    for encoding in ("utf-8", "cp1252"):
        assert load(text.replace(" ", "\u00a0"), ending, encoding).stated()["A"].tolist() == MOTOR_A
    names = "output_names = ['Drehßahl']\n"
    for encoding in ("utf-8", "cp1252", "utf-16-le"):
        assert load(names + text if ending == ".toml" else text + names, ending, encoding).output_names == ("Drehßahl",)


def test_cells_within_cells_are_not_unfolded(load):
    assert load(SCRIPT + "c = {'a'};" + "c = {c, c};" * 100 + "state_names = c;").state_names == ("x1", "x2")


def test_a_script_of_assignments(load):
    problem = load(SCRIPT)
    assert (problem.A.tolist(), problem.B.tolist(), problem.limits.upper, problem.R) == (MOTOR_A, [[0], [2]], 24, 1)
    assert load(SCRIPT + "J = 2*J; A(1, :) = A(1, :) * J; A(2,1) = 7", parameters={"J": 0.1}).A[
        0
    ].tolist() == pytest.approx([-0.2, 0.02])
    assert (
        load(
            "p.k = 3; m.A = zeros(2); m.A(1,2) = 1; m.A(2,1) = -p.k; m.B = [0; 1]; m.C = [1 0]", parameters={"p.k": 4}
        ).A[1, 0]
        == -4
    )


@pytest.mark.parametrize(
    "more",
    [
        "sys = ss(A, B, C, D); step(sys), grid on; title('a ''motor'' % of ours'); disp(A')",
        "Q = eye(2); [F, S, e] = lqr(A, B, Q, R); loop = ss(A - B*F, B, C, D); sys = ss(A, B, C, D);",
        "s = tf('s'); G = K/((J*s+b)*(L*s+R)+K^2); sys = ss(A, B, C, D); Ts = 0.1; fast = c2d(sys, Ts);",
        "t = 0:0.01:5; for k = 1:3\n y(k) = t(end); plot(t); end\nif b > 0, z = 1; else, z = 2; end",
        "A\nset(gca, 'FontSize', 9)\nfunction y = f(x)\n A = 1;\nend",
    ],
)
def test_lines_that_cannot_change_the_model_do_not_stop_a_script(load, more):
    problem = load(SCRIPT + more)
    assert (problem.A.tolist(), problem.limits.upper) == (MOTOR_A, 24)


@pytest.mark.parametrize(
    "line",
    [
        "A = expm(A);",
        "x = rand(1); A(1,1) = x;",
        "A(end, :) = 0;",
        "A += 1;",
        "A++",
        "[A, B] = linmod('motor');",
        "for k = 1:2, A(k,k) = 0; end",
        "for A = 1:2, end",
        "if true, D = 1; end",
        "if true D = 1; end",
        "if true",
        "load other.mat",
        "set_up_motor",
        "system('touch made')",
        "x = evalc('A = 1');",
        "return",
        "clear -regexp A",
        "A = [1 2",
        "limits = supply();",
        "sys = ss(A, B, C, D, 'InternalDelay', 1);",
        "sys = ss(A, B, C, D); sys = c2d(sys, 0.1);",
        "G = tf(1, [1 1]); plant = (G) * lag();",
        "sys = ss(A, B, C, D); plant = series(sys, tf(1, [1 2]));",
        "sys = ss(A, B, C, D); plant = tf(minreal(sys * sys));",
        "sys = ss(A, B, C, D); plant = parallel(sys, sys);",
        "sys = ss(A, B, C, D); sys.A(1,1) = 0;",
        "sys = ss(A, B, C, D); set(sys, 'InputDelay', 1)",
    ],
)
def test_a_line_that_could_change_the_model_is_refused_by_its_number(load, line):
    with pytest.raises(orb.ModelError, match=r"p\.m: line 14\b"):
        load(SCRIPT + line + "\n% the end\n")


@pytest.mark.parametrize(
    "text",
    [
        "a = 1; b = 3; c = 2; C = 5; num = [2 4]; den = [a b c]*1; delay = 0.5;",
        "delay = 0.5; num = [2 4]; den = [1 3 2]; G = tf(num, den, 'InputDelay', delay);",
        "s = tf('s'); G = exp(-0.5*s) * (2*s + 4) / (s^2 + 3*s + 2);",
        "G = zpk(-2, [-1 -2], 2); G.OutputDelay = 0.25; G.ioDelay = 0.25;",
        "G = dss([-2 0; 1 -1], [4; 0], [0 1], 0, [2 0; 0 0], InputDelay=0.5);",
    ],
)
def test_systems_in_a_script(load, text):
    assert response(load(text), 1j).item() == pytest.approx(2 / (1 + 1j) * np.exp(-0.5j))


@pytest.mark.filterwarnings("error")
def test_a_system_that_may_be_a_loop_or_the_plant_is_pointed_out(load):
    text = "G = tf(1, [1 1]); Gd = c2d(G, 0.1); [y, t] = step(G);\n"
    assert load(text).A == -1
    for line in ("T = feedback(series(G, G), 1);", "T = with_actuator(G);", "T = feedback(G * tf(1, [1 0]), 1);"):
        with pytest.warns(UserWarning, match=r'line 2 makes T of a system, with \w+, and is passed over.*"G"'):
            assert load(text + line).A == -1
        assert load(text + line, variable="G").A == -1


@pytest.mark.parametrize("J", ["J", "p.J"])
@pytest.mark.parametrize("between", ["", "A = -J; B = 1; C = 1;", "clear all"])
def test_a_given_value_that_a_later_line_would_undo_is_refused(load, J, between):
    text = f"J = 1;\n{between}\nJ = 2;\nA = -J; B = 1; C = 1;".replace("J", J)
    assert load(text).A == -2
    with pytest.raises(orb.ModelError, match=f"line 3.*{J}.*undo"):
        load(text, parameters={J: 4})
    assert load(f"{J} = 1; {J} = 2*{J}; A = -{J}; B = 1; C = 1; {J} = 7;", parameters={J: 4}).A == -8


SPRING = "A = [0 1; -2 -{}]; B = [0; 1]; C = [1 0];"


@pytest.mark.parametrize(
    ("text", "part", "name"),
    [
        ("D = 3;" + SPRING.format("D"), "D", "D"),
        ("D = 6; half = D/2; A = [0 1; -2 0]; A(2, 2) = -half; B = [0; 1]; C = [1 0];", "D", "D"),
        ("d = 3; a = [0 1; -2 -d]; b = [0; 1]; c = [1 0];", "D", "d"),
        ("p.D = 3; p.A = [0 1; -2 -p.D]; p.B = [0; 1]; p.C = [1 0];", "D", "p.D"),
        ("x0 = [9; 1];" + SPRING.format("sqrt(x0(1))"), "x0", "x0"),
        ("x0 = [9; 1];" + SPRING.format("sqrt(x0(1))") + "G = ss(A, B, C, 0); G.InputName = 'u';", "x0", "x0"),
        ("delay = 2; s = tf('s'); G = 1/(s + 1)/(s + delay);", "delay", "delay"),
    ],
)
def test_a_parameter_with_the_name_of_a_part_is_not_taken_for_it(load, text, part, name):
    with pytest.raises(orb.ModelError, match=rf'computed from {name}, .*"{part}=".*"{part}={name}"'):
        load(text)
    alone, both = load(text, variable=f"{part}="), load(text, variable=f"{part}={name}")
    assert (response(alone, 1j).item(), alone.x0.any()) == (pytest.approx(1 / (1 + 3j)), False)
    assert np.any(both.stated()[part])


def test_a_capacitance_is_no_output_and_an_area_no_exosystem(load):
    circuit = "R = 1e3; C = 1e-3; A = -1/(R*C); B = 1/(R*C);"
    with pytest.raises(orb.ModelError, match="not its output matrix"):
        load(circuit)
    assert load(circuit, variable="C=", outputs=[0]).C == 1
    wing = "S = 20; Q = 500; A = -Q*S/1e4; B = 1; C = 1;"
    with pytest.raises(orb.ModelError, match="no signals"):
        load(wing, reference=None)
    assert load(wing).S == 0


@pytest.mark.parametrize(
    "text",
    [
        "D = 3;" + SPRING.format("D") + "D = 0;",
        "B = 3;" + SPRING.format("B"),
        "B = [0; 1]; C = [1 0]; D = 0; A = [0 1; 0 -3] - 2*B*C + D;",
        "D = 3;" + SPRING.format("D") + "G = ss(A, B, C, 0);",
    ],
)
def test_a_name_that_is_used_twice_in_plain_ways_needs_no_choice(load, text):
    assert response(load(text), 1j).item() == pytest.approx(1 / (1 + 3j))


def test_a_transfer_matrix_from_its_entries_and_a_choice_among_systems(load):
    text = "s = tf('s'); g1 = 2*exp(-s)/(s+1); g2 = tf(3, [2 1]); G = [g1 0; -g2 g1]; G.InputName = {'a', 'b'};"
    problem = load(text, reference=[1, 1])
    g1, g2 = 2 * np.exp(-1j) / (1 + 1j), 3 / (1 + 2j)
    assert_allclose(response(problem, 1j), [[g1, 0], [-g2, g1]], atol=1e-14)
    assert problem.input_names == ("a", "b")
    assert response(load(text, variable="g2"), 1j).item() == pytest.approx(g2)
    two = "P = tf(1, [1 1]); C = tf([1 1], [1 0]); L = C * P;"
    with pytest.raises(orb.ModelError, match="C, L, P each hold a model"):
        load(two)
    assert load(two, variable="P").A == -1
    with pytest.raises(orb.ModelError, match="different sample times"):
        load("G = tf(1, [1 -0.5], 0.1) * tf(1, [1 1]);")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "ending"), [(MOTOR, ".toml"), (SCRIPT + "s = tf('s'); G = K/((J*s+b)*(L*s+R)+K^2);", ".m")]
)
@pytest.mark.filterwarnings("ignore:.*taken for a remark")
def test_mutated_files_give_a_problem_or_a_model_error(load, text, ending):
    rng, outcomes = random.Random(0), set()
    words = [
        *"()[]{}'\";,=:.^*/\\-+%\n 0eisA",
        "...",
        "1e999",
        "2i",
        "[]",
        "end",
        "tf(",
        "eye(2)",
        "ramp(1)",
        "zpk(1,2,3)",
    ]
    for _ in range(400):
        mutated = text
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(mutated))
            mutated = mutated[:at] + rng.choice(words) + mutated[at + rng.randint(0, 2) :]
        try:
            outcomes.add(type(load(mutated, ending)))
        except orb.ModelError as error:
            assert "not a readable" not in str(error), mutated
            outcomes.add(type(error))
    assert outcomes == {orb.Problem, orb.ModelError}


def test_random_arithmetic_agrees_with_python(value):
    rng = random.Random(0)

    def term(depth):
        """(text, value)."""
        if not depth:
            return repr(number := round(rng.uniform(1, 9), 2)), number
        (a, x), (b, y), (c, z) = (term(depth - 1) for _ in range(3))
        return rng.choice(
            [
                (f"({a} - {b}*{c})", x - y * z),
                (f"({a}/{b}/{c})", x / y / z),
                (f"(-{a}^2 -{b} + {c})", -(x**2) - y + z),
                (f"sin({a})*-{b}*(1)", np.sin(x) * -y) if depth == 3 else (f"sin({a})", np.sin(x)),
            ]
        )

    for _ in range(100):
        (a, x), (b, y) = term(3), term(2)
        assert_allclose(value(f"{a} -{b}"), [x, -y], rtol=1e-12)


@pytest.mark.parametrize(
    "plant",
    [
        "G = tf(gain, [8 1]);",
        "[b, a] = mine(1); G = tf(b, a);",
        "if 1, G = tf(1, [8 1]); end",
        "G{1} = ss(a, b, c, d);",
    ],
)
@pytest.mark.parametrize("order", ["{plant} {weight}", "{weight} {plant}"])
def test_a_weight_is_not_taken_for_a_plant_that_was_not_understood(load, plant, order):
    text = order.format(plant=plant, weight="W = tf([1 2], [1 20]);")
    with pytest.raises(orb.ModelError, match=r"line 1\b.*the name of the plant.*executes the script") as refusal:
        load(text)
    assert '"W"' not in str(refusal.value)
    assert load(text, variable="W").A == -20


@pytest.mark.parametrize("line", ["G = make_plant(3);", "G = from_another_file;"])
def test_a_line_that_may_make_the_plant_elsewhere_is_pointed_out(load, line):
    with pytest.warns(UserWarning, match="line 1 may make G a system"):
        load(f"{line}\nW = tf([1 2], [1 20]); t = linspace(0, 1);")


def test_a_script_goes_on_after_a_local_function(load):
    function = "function y = twice(x)\n if x(end), A = 5; else if x, y = 0; end, end\nend\n"
    assert load(f"1;\n{function}A = -1; B = 1; C = 1;\n{function}A = -7;\n").A == -7
    with pytest.raises(orb.ModelError, match="line 2 gives sqrt another meaning"):
        load("A = -sqrt(4); B = 1; C = 1;\nfunction y = sqrt(x)\n y = x;\nend\n")


@pytest.mark.parametrize(
    "line", ["try setup, end", "if b setup, end", "if 0, else clear A, end", "k = --J;", "k = J++;"]
)
def test_a_statement_does_not_hide_within_another(load, line):
    with pytest.raises(orb.ModelError, match="line 14 could change the model"):
        load(SCRIPT + line)


def test_only_the_choices_that_work_are_offered(load):
    text = "A = [-2 1; -1 -6]; B = [0; 3]; C = [1 0]; [num, den] = ss2tf(A, B, C, 0); G = tf(num, den); C = pid(5, 2);"
    with pytest.raises(orb.ModelError, match=r'as in "G"$'):
        load(text)
    for choice in ("G", "num=num"):
        assert response(load(text, variable=choice), 1j).item() == pytest.approx(3 / (12 + 8j))


def test_nothing_runs_without_the_request_and_octave_takes_only_scripts(load, monkeypatch):
    with pytest.raises(orb.ModelError, match=r"runs a \.m script, and this is a \.toml file"):
        load(MOTOR, ".toml", octave=True)
    monkeypatch.setenv("PATH", "")
    assert load(SCRIPT).n == 2
    with pytest.raises(orb.ModelError, match="Octave was not found"):
        load(SCRIPT, octave=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": True}, "A is true"),
        ({"B": [False]}, "B has the entry false"),
        ({"C": {"value": 1}}, "C is a table"),
        ({"dt": "'fast'"}, "dt"),
        ({"parameters": [1]}, "parameters must be a table"),
        ({"limits": True}, "limits is true"),
    ],
)
def test_a_value_of_the_wrong_type_is_never_converted(load, change, message):
    with pytest.raises(orb.ModelError, match=message):
        load(json.dumps({"A": -1, "B": 1, "C": 1, "reference": 1} | change), ".json")


def test_the_outputs_that_are_not_regulated_stay_as_sensors(load):
    problem = load("A = [0 1; 4 0]; B = [0; 1]; C = [1 0; 0 2];", outputs=[1])
    assert (problem.C.tolist(), problem.Cm.tolist(), problem.Qm.tolist()) == ([[0, 2]], [[1, 0], [0, 2]], [[0], [-1]])


@pytest.mark.parametrize(
    ("text", "offered"),
    [
        ("Gp = tf(3, [20 1]); Gc = tf(1, [50 0]); G = Gp*Gc;", "Gp"),
        ("P = tf(3, [20 1 1]); Wp = tf([1 2], [1 1]); K = tf(1, [1 0]); G = Wp*P; sys = P*K/(1 + P*K);", "P"),
        ("motor = tf(3, [20 1]); sys = motor/(1 + motor);", None),
        ("H = tf(3, [20 1]); C = tf(1, [1 0]); G = H*C;", None),
        ("W1 = tf([1 2], [1 1]); W2 = tf([1 3], [1 9]);", None),
        ("Gcl = tf(1, [1 1]); sys_cl = tf(1, [1 2 1]);", None),
        ("G = tf(1, [1 2 1]); num = [1 2]; den = [1 0]; Gc = tf(num, den);", "G"),
    ],
)
def test_a_refusal_offers_the_plant_or_nothing(load, text, offered):
    with pytest.raises(orb.ModelError, match=r"each hold a model; choose with variable=") as refusal:
        load(text)
    assert re.findall('"(.*?)"', str(refusal.value)) == ([offered] if offered else [])


@pytest.mark.filterwarnings("ignore:.*its unit of time")
@pytest.mark.parametrize("line", ["G = 2*G;", "G = -G;", "G = G*G;", "G = G + 1;", "G = 2*[G; G];", "G = G*exp(-2*s);"])
def test_a_unit_of_time_carries_over_to_what_is_computed(load, line):
    text = "s = tf('s'); s.TimeUnit = 'minutes'; G = tf(1, [5 1], 'TimeUnit', 'minutes');\n"
    assert load(text + line, reference=None, disturbance=1).time_unit == "minutes"


def test_systems_in_different_units_of_time_are_neither_combined_nor_one_plant(load):
    text = "G = tf(1, [5 1], 'TimeUnit', 'minutes'); H = tf(1, [5 1]);\n"
    with pytest.raises(orb.ModelError, match=r"line 2.*different units of time"):
        load(text + "G = G*H;")
    with pytest.raises(orb.ModelError, match="G, H each hold a model"):
        load(text)


@pytest.mark.parametrize(
    ("line", "part"), [("[K, P, E] = lqr(A, B, 1, 1);", "E"), ("[V, D] = eig(A);", "D"), ("x0 = rand(1);", "x0")]
)
def test_a_result_with_the_name_of_a_part_can_be_passed_over(load, line, part):
    text = f"A = -3; B = 1; C = 1;\n{line}"
    with pytest.raises(orb.ModelError, match=f'line 2.*"{part}="'):
        load(text)
    assert load(text, variable=f"{part}=").A == -3


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("P.OutputName = P.StateName;", "level"),
        ("P.y = P.StateName; P.OutputUnit = P.InputUnit;", "level"),
        ("P.OutputName = {'old'}; P.OutputName = strcat('a', 'b');", "e1"),
        ("P.OutputName{1} = 'h'; P.Notes = sprintf('%d', 1);", "e1"),
    ],
)
def test_a_line_that_only_labels_a_system_does_not_lose_it(load, line, name):
    problem = load(f"P = ss(-3, 1, 1, 0); P.StateName = {{'level'}};\n{line}")
    assert (problem.A.item(), problem.output_names) == (-3, (name,))
