"""A linear controller with an added input that cancels tones of unknown frequency.

A model of the linear loop is driven by all that is added to that controller's command, and by all that the limits take
from it. What the model does not explain of the error is the disturbance, which the resonators cancel:

    d  = (e - C x) / scales
    a  = resonators(d) - K x
    u  = the linear command + a, within the limits
    x <- A x + B a + W (u - command)

The resonators are a Youla parameter (Landau, Constantinescu and Rey, "Adaptive Narrow Band Disturbance Rejection",
Automatica 41, 2005). On the nominal plant d does not depend on them, so the loop is stable whatever they estimate, and
nothing winds up. The feedback K x flattens the model's gain, so that the resonators do not excite its resonances.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from orblocks.hints import Array
from orblocks.laws.law import Law
from orblocks.laws.linear import Controller, Stored
from orblocks.laws.resonators import NEAR, SLOWEST, Resonators

MEASURED = "measured_frequency"
"""The name of the signal from which a law reads its frequencies, in rad/s."""

Setting = tuple[Array, Array]
"""What the adaptation moves: the frequencies, and the rate of each resonator."""

_POINTS_CHECKED = 7  # of the band, on any plant; a design adds the worst of many more on its own plants


@dataclass(frozen=True, eq=False)
class AdaptiveLaw(Law):
    """The equations above.

    Attributes:
        base: The linear controller, with its limits. It reads e first, and may have no gain at all.
        A, B, C, W: The model. Its first `order` states are the linear loop's, and the others the anti-windup's.
        K: The feedback of the model's state.
        scales: The size of each entry of e that counts as 1.
        resonators: The bank.
        nominal: The frequencies at which `frozen` holds it, which are those of the problem.
        weakest: The setting with the least margin on the plants that it was designed for.
    """

    base: Controller
    A: Array
    B: Array
    C: Array
    W: Array
    order: int
    K: Array
    scales: Array
    resonators: Resonators
    nominal: Array
    weakest: Setting

    @property
    def inputs(self) -> tuple[str, ...]:
        return (*self.base.inputs, MEASURED) if self.resonators.measured else self.base.inputs

    @property
    def caveat(self) -> str:
        return "the worst over the band, with the frequencies frozen"

    def frozen(self) -> Controller:
        return self.frozen_at((self.nominal, self.resonators.first_rates))

    def frozen_forms(self) -> list[Controller]:
        return [self.frozen_at(setting) for setting in (self.weakest, *settings(self.resonators, _POINTS_CHECKED))]

    def frozen_at(self, setting: Setting) -> Controller:
        """The linear controller with the adaptation held. Its state is the base's, the model's and the resonators'."""
        base, bank, x = self.base, self.resonators.frozen(*setting), slice(self.order)
        sizes = [len(base.A), self.order, len(bank.A)]
        z, model, phasors, v = np.split(np.eye(sum(sizes) + sum(base.widths)), np.cumsum(sizes))
        d = (v[: len(self.scales)] - self.C[:, x] @ model) / self.scales[:, None]
        a = bank.C @ phasors + bank.D @ d - self.K[:, x] @ model
        following = block_diag(base.A, self.A[x, x], bank.A) @ np.vstack([z, model, phasors])
        following += np.vstack([base.B @ v, self.B[x] @ a, bank.B @ d])
        (A, B), (C, D) = (np.hsplit(rows, [sum(sizes)]) for rows in (following, base.C @ z + base.D @ v + a))
        return Controller(A, B, C, D, base.inputs, base.widths, base.dt, base.latency)

    def equations(self) -> tuple[str, dict[str, Array]]:
        text, matrices = self.base.equations()
        text += ". To u is added a = resonators(e - Cx x) - K x, with the model x[k + 1] = Ax x[k] + Bx a[k]"
        return text, matrices | {"Ax": self.A, "Bx": self.B, "Cx": self.C, "K": self.K}

    def variables(self) -> dict[str, Stored]:
        bank = self.resonators
        return {"band": np.array(bank.band), "multiples": bank.multiples, "rate": bank.rate, **self.base.timing()}


def settings(bank: Resonators, points: int) -> list[Setting]:
    """Settings that stand for all that the adaptation can reach, at this many points of the band.

    Independent resonators are worst side by side, as near as they come without meeting. They are taken with the rates
    with which they start, and with one of them alone and fast.
    """
    (low, high), count = bank.band, len(bank.start)
    if not bank.independent:
        return [(np.array([frequency]), bank.first_rates) for frequency in np.linspace(low, high, points)]
    found = []
    alone = bank.rate * np.append(1.0, np.full(count - 1, SLOWEST))
    for rates in (bank.first_rates, alone, alone[::-1]):
        steps = NEAR * np.append(0.0, np.cumsum(np.maximum(rates[1:], rates[:-1])))
        found += [(lowest + steps, rates) for lowest in np.linspace(low, high - steps[-1], points)]
    return [*found, (np.linspace(low, high, count), bank.first_rates)]
