"""The regulation problem that the user states."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from orblocks.arrays import as_matrix, as_optional, as_square, as_vector, frozen
from orblocks.errors import ModelError, counted, spell_modes
from orblocks.hints import Array
from orblocks.linalg.flow import driven
from orblocks.linalg.scaling import Balanced, balance
from orblocks.linalg.spectrum import modes
from orblocks.problem import assumptions
from orblocks.problem.signals import realize_all
from orblocks.problem.systems import as_state_space, as_system


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Problem:
    """A plant, the signals that act on it, and what is measured::

        w' = S w                     exosystem, q states
        x' = A x + B u + P w         plant, n states, m inputs
        e  = C x + D u + Q w         error to regulate, p outputs
        y  = Cm x + Dm u + Qm w      measurement

    What is left out is zero, except that y follows e until Cm is given. The arrays are read-only.
    A plant with no signals at all has ``S=np.zeros((0, 0))``.
    """

    A: Array
    B: Array
    C: Array
    S: Array
    D: Array
    P: Array
    Q: Array
    Cm: Array
    Dm: Array
    Qm: Array
    x0: Array
    w0: Array
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any,
        S: Any,
        *,
        D: Any = None,
        P: Any = None,
        Q: Any = None,
        Cm: Any = None,
        Dm: Any = None,
        Qm: Any = None,
        x0: Any = None,
        w0: Any = None,
        state_names: Any = None,
        input_names: Any = None,
        output_names: Any = None,
    ) -> None:
        arguments = locals()
        given = tuple(field.name for field in fields(self) if arguments[field.name] is not None)
        A, B, C, D = as_state_space(A, B, C, D)
        S = as_square("S", S, allow_empty=True)
        (n, m), p, q = B.shape, len(C), len(S)
        Q = as_optional("Q", Q, p, q)
        if Cm is None:
            Cm, Dm, Qm = C, D if Dm is None else Dm, Q if Qm is None else Qm
        Cm = as_matrix("Cm", Cm, columns=n)
        if not Cm.size:
            raise ModelError("Cm is empty")
        arrays = {
            **{"A": A, "B": B, "C": C, "S": S, "D": D, "Q": Q, "Cm": Cm},
            "P": as_optional("P", P, n, q),
            "Dm": as_optional("Dm", Dm, len(Cm), m),
            "Qm": as_optional("Qm", Qm, len(Cm), q),
            "x0": as_vector("x0", x0, n),
            "w0": as_vector("w0", w0, q),
        }
        self.__dict__.update(
            {name: frozen(array) for name, array in arrays.items()},
            state_names=_as_names("state_names", state_names, "x", n),
            input_names=_as_names("input_names", input_names, "u", m),
            output_names=_as_names("output_names", output_names, "e", p),
            _given=given,
        )

    @classmethod
    def tracking(
        cls, plant: Any, reference: Any = None, disturbance: Any = None, Bd: Any = None, **more: Any
    ) -> "Problem":
        """Make the plant's outputs follow `reference`, against `disturbance`: e = output - reference.

        `plant` is (A, B, C[, D]), or a scipy.signal or python-control system. `reference` has one signal
        for each output, and `disturbance` one for each column of `Bd`, which it enters x' through.
        Without `Bd` it adds to the input u. A number is a constant, and None is no signal.
        Further arguments, such as `x0` or `Cm`, go to the Problem.
        """
        system = as_system(plant)
        (n, m), p = system.B.shape, len(system.C)
        if Bd is None:
            Bd, Dd, each = system.B, system.D, "input"
        elif disturbance is None:
            raise ModelError("Bd is given, but no disturbance to go through it")
        else:
            Bd = as_matrix("Bd", Bd, rows=n)
            Dd, each = np.zeros((p, Bd.shape[1])), "column of Bd"
        Sr, r, r0 = realize_all("reference", reference, p, "output")
        Sd, d, d0 = realize_all("disturbance", disturbance, Bd.shape[1], each)
        if each == "input" and more.get("Cm") is not None and more.get("Dm") is not None:
            Dm = as_matrix("Dm", more["Dm"], len(as_matrix("Cm", more["Cm"], columns=n)), m)
            more.setdefault("Qm", np.hstack([np.zeros((len(Dm), len(Sr))), Dm @ d]))
        return cls(
            A=system.A,
            B=system.B,
            C=system.C,
            S=block_diag(Sr, Sd),
            D=system.D if system.D.any() else None,
            P=np.hstack([np.zeros((n, len(Sr))), Bd @ d]),
            Q=np.hstack([-r, Dd @ d]),
            **{"w0": np.concatenate([r0, d0]), **system.names, **more},
        )

    @property
    def n(self) -> int:
        """The number of plant states."""
        return len(self.A)

    @property
    def m(self) -> int:
        """The number of inputs."""
        return int(self.B.shape[1])

    @property
    def p(self) -> int:
        """The number of regulated outputs."""
        return len(self.C)

    @property
    def q(self) -> int:
        """The number of exosystem states."""
        return len(self.S)

    @cached_property
    def balanced(self) -> Balanced:
        """(A, B, C, D) in the units in which ranks are decided."""
        return balance(self.A, self.B, self.C, self.D)

    def stated(self) -> dict[str, Any]:
        """The arguments that were given, without the defaults."""
        return {name: getattr(self, name) for name in self.__dict__["_given"]}

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some arguments changed. What was left to its default follows the change."""
        known = [field.name for field in fields(self)]
        for name in changes:
            if name not in known:
                raise ModelError(f"a Problem has no {name!r} to replace; it has {', '.join(known)}")
        return Problem(**{**self.stated(), **changes})

    def with_exosystem(self) -> tuple[Array, Array, Array]:
        """The matrices A, B and Cm on the joint state (x, w)."""
        A = driven(self.A, self.P, self.S)
        return A, np.vstack([self.B, np.zeros((self.q, self.m))]), np.hstack([self.Cm, self.Qm])

    def check(self) -> assumptions.Report:
        """Each assumption: whether it holds, its margin, and the mode at fault."""
        return assumptions.check(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self.stated(),)

    def __repr__(self) -> str:
        sizes = f"{counted(self.n, 'state')}, {counted(self.m, 'input')}, {counted(self.p, 'regulated output')}"
        return f"<Problem: {sizes}; exosystem modes: {spell_modes(mode.value for mode in modes(self.S))}>"


def _restore(stated: dict[str, Any]) -> Problem:
    return Problem(**stated)


def _as_names(what: str, names: Any, letter: str, count: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{letter}{i + 1}" for i in range(count))
    names = list(names) if np.iterable(names) and not isinstance(names, str) else [names]
    if not all(isinstance(name, str) for name in names) or len(names) != count:
        raise ModelError(f"{what} must be a list of {counted(count, 'string')}, but is {names!r:.60}")
    return tuple(str(name) for name in names)
