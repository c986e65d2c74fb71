"""Your own controllers in a comparison: one as a linear system, and one as a bdsim block."""

from typing import Any

import numpy as np
from bdsim.components import FunctionBlock
from scipy.signal import lti

import orblocks as orb


class SoftRelay(FunctionBlock):
    """Ports named x, w, y or e are wired for you."""

    nin, nout = 1, 1
    inlabels, outlabels = ("e",), ("u",)

    def output(self, t: float, inputs: list[Any], x: Any) -> list[Any]:
        return [-8 * np.tanh(2 * inputs[0])]


problem = orb.Problem.tracking(lti([1], [1, 3, 2]), reference=orb.constant(1) + orb.sinusoid(1, amplitude=0.5))
designs = {
    "PI": lti([-4, -3], [1, 0]),  # u = C(s) e, and e is output minus reference
    "soft relay": SoftRelay(),
    "robust": orb.design_robust_regulator(problem),
}
study = orb.compare(designs, T=30)
print(study)
