"""Let `Problem.replace` take matrices that include the states of the Padé approximants, as in ``B=0.8 * problem.B``.

A problem is always built from its delay-free plant. So such a matrix is first turned into a change of that plant: the
approximants are residualised, which leaves their steady-state gain of 1. Nothing else reads a plant out of augmented
matrices.
"""

import numpy as np

from orblocks.arrays import as_array, as_matrix, as_square
from orblocks.errors import ModelError, counted
from orblocks.hints import Array
from orblocks.lti.delay.pade import PadeDelay
from orblocks.lti.delay.shift_register import ShiftRegister
from orblocks.lti.delay.system import cut_delays
from orblocks.lti.frequency_response import transfer_matrix
from orblocks.lti.scaling import prescale
from orblocks.lti.statespace import StateSpace
from orblocks.problem.arguments import STATE_AXIS, Arguments, as_delay

_SAME_PLANT = 1e-6  # well over the approximants' error where it is measured, and well under any change that is meant


def on_own_states(changes: Arguments, problem: Arguments, stated: Arguments) -> Arguments:
    """Rewrite the changes of a delayed problem on the plant's own states.

    Args:
        changes: The arguments of `replace`. Each matrix is on the plant's own states, or on all.
        problem: The attributes of the problem, which are augmented.
        stated: Its arguments, which are not.
    """
    n, total = len(stated["A"]), len(problem["A"])
    if changes.get("A") is not None and len(as_square("A", changes["A"])) != total:
        return changes
    result, augmented = dict(changes), {}
    for name, axis in STATE_AXIS.items():
        if changes.get(name) is not None:
            array = as_array(name, changes[name])
            array = array.ravel() if name == "x0" else array
            if array.ndim and array.shape[axis] == total:
                augmented[name] = array
    if augmented.keys() & set("ABC"):
        result |= _own_plant(changes, augmented, problem, stated)
    for name in augmented.keys() & {"P", "Cm", "x0"}:
        result[name], rest = np.split(augmented[name], [n], axis=STATE_AXIS[name])
        if rest.any() and name != "x0":  # the approximants' initial state follows from the plant's
            raise ModelError(
                f"{name} concerns the plant's own {counted(n, 'state')}, but has entries on those that stand for "
                "the delay; build it from the matrices of problem.replace(delay=None)"
            )
    names = changes.get("state_names")
    if isinstance(names, list | tuple) and len(names) == total:
        result["state_names"] = names[:n]
    return result


def _own_plant(changes: Arguments, augmented: Arguments, problem: Arguments, stated: Arguments) -> Arguments:
    """The delay-free A, B, C and D that the `augmented` ones among the `changes` stand for."""
    A, B, C = ((problem | augmented)[name] for name in "ABC")
    B, C = as_matrix("B", B, rows=len(A)), as_matrix("C", C, columns=len(A))
    shape = len(C), B.shape[1]
    resized = shape != problem["D"].shape
    D = np.zeros(shape) if resized else problem["D"]
    delay_free = (changes.keys() - augmented.keys()) & set("BC")  # these stay as the user gave them
    if not augmented.keys() & set("BC"):
        delay_free.add("D")
    elif changes.get("D") is not None:
        # A delayed feedthrough sits in the augmented C, and leaves a zero in D. A D without those zeros is the plant's.
        given = as_matrix("D", changes["D"], *shape)
        if not resized and given[problem["delay"] > 0].any():
            delay_free.add("D")
        else:
            D = given
    is_Dm_delayed = "Dm" in stated and not np.array_equal(stated["Dm"], problem["Dm"])
    if is_Dm_delayed and changes.get("Dm") is not None and not as_array("Dm", changes["Dm"]).any():
        raise ModelError('problem.Dm is zero where the feedthrough is delayed; change problem.stated()["Dm"] instead')
    delay = None if "delay" in changes else as_delay(stated["delay"], *shape)
    plant = _residualised(StateSpace(A, B, C, D), problem["_delay_states"], len(stated["A"]), delay)
    result: Arguments = {}
    for name, matrix in zip("ABCD", plant, strict=True):
        if name not in delay_free:
            old = stated.get(name, np.zeros(shape))
            unchanged = old.shape == matrix.shape and np.allclose(matrix, old, 1e-12, 0)
            result[name] = stated.get(name) if unchanged else matrix
    return result


def _residualised(
    augmented: StateSpace, approximants: tuple[PadeDelay, ...], n: int, delay: Array | None
) -> StateSpace:
    """The plant on the first n states. With the p x m `delay`, if one is given, it must give `augmented` again."""
    A, B, C, D = augmented
    refusal = ModelError(
        f"the change reaches into the states that stand for the delay (from state {n + 1} on); make it on the plant "
        f"without them, problem.replace(delay=None), whose matrices have {counted(n, 'state')}, and give delay= again"
    )
    first, discrete = approximants[0].state, isinstance(approximants[0], ShiftRegister)
    try:
        steady = np.linalg.solve(
            A[first:, first:] - discrete * np.eye(len(A) - first), np.hstack([A[first:, :n], B[first:]])
        )
    except np.linalg.LinAlgError:
        raise refusal from None
    M = np.block([[A[:n, :n], B[:n]], [C[:, :n], D]]) - np.vstack([A[:n, first:], C[:, first:]]) @ steady
    plant = StateSpace(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:])
    # A factor on all of A is meant for the plant's own A, since the delay stays as stated.
    factor = 1.0 if discrete else A[first, first] / approximants[0].matrices()[0][0, 0]
    blocks = [(A[pade.states, pade.states], pade.matrices()[0]) for pade in approximants]
    is_scaled = all(np.allclose(given, factor * own, 1e-9, 0) for given, own in blocks)
    if delay is None or (is_scaled and 0 < factor != 1):
        return plant
    s = (0.3 + 1j) / delay.max() + discrete
    wanted, sizes = _response(augmented, s)
    found, _ = _response(cut_delays(plant, delay).pade(np.zeros(0), discrete)[0], s)
    if (np.abs(found - wanted) > _SAME_PLANT * sizes).any():
        raise refusal
    return plant


def _response(system: StateSpace, s: complex) -> tuple[Array, Array]:
    """The transfer matrix at s, and a size for each entry that no cancellation makes zero."""
    scaled = prescale(*system)
    X = transfer_matrix(s, scaled.A, scaled.B)
    G, units = scaled.C @ X + scaled.D, scaled.y[:, None] / scaled.u
    return units * G, units * (np.abs(G) + _SAME_PLANT * scaled.size * np.abs(X).max())
