"""A plant that was fitted to a log."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from orblocks.design.geometry import invariant_zeros
from orblocks.errors import counted
from orblocks.formatting import summary
from orblocks.guard import guarded
from orblocks.hints import Array
from orblocks.identification.record import Record
from orblocks.linalg.spectrum import spectral_projector
from orblocks.linalg.subspaces import structurally_reachable
from orblocks.lti.statespace import StateSpace
from orblocks.lti.timebase import TimeBase
from orblocks.problem import Problem
from orblocks.problem.plant_set import PlantSet
from orblocks.signals.signal import SignalsLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_INTEGRATOR = 1e-6  # times 1 over the log's duration: what rounding leaves of a pole at the origin
_SEEN_ZERO = 0.3  # per sample: a faster zero stands for a fraction of the delay


@dataclass(frozen=True, eq=False, repr=False)
class IdentifiedPlant:
    """A linear model about the operating point `u`, `y`. Give it to `Problem.tracking` as the plant.

    Attributes:
        A, B, C, D: Its matrices, without the delay.
        dt: None for a continuous model. It is discrete where a pole at z <= 0 has no continuous counterpart.
        delay: A p x m matrix, in seconds; for a discrete model, in samples.
        u, y: The inputs and the outputs at the operating point.
        fit: For each output, 100 (1 - |y - simulated| / |y - mean|), in percent.
        validation_fit: The same by cross-validation: each part of the log is simulated by a fit to the other parts.
        simulated: The model's outputs at the samples of the log.
        alternatives: Models of another order or delay whose fit is within a point of this one's.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float | None
    delay: Array
    u: Array
    y: Array
    fit: Array
    validation_fit: Array
    simulated: Array
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    alternatives: tuple["IdentifiedPlant", ...]
    _record: Record
    _source: str

    @property
    def problem_arguments(self) -> dict[str, object]:
        """What a Problem takes over from it, beside its matrices and its names."""
        fits = ", ".join(f"{fit:.1f} %" for fit in self.fit)
        return {
            "delay": self.delay if self.delay.any() else None,
            "operating_u": self.u,
            "operating_y": self.y,
            "origin": f"identified from {self._source or 'a log'}, with a fit of {fits}",
        }

    @property
    def gains(self) -> Array:
        """The p x m steady-state gains. They are infinite for an output that integrates."""
        slopes = self.slopes
        gains = np.copysign(np.inf, slopes)
        for i in np.flatnonzero(~slopes.any(axis=1)):
            rates, B, C, D = self._rates(int(i))
            gains[i] = D - C @ np.linalg.solve(rates, B)
        return np.asarray(gains)

    @property
    def slopes(self) -> Array:
        """The p x m rates, per second, at which unit inputs move the outputs that integrate; 0 for the others."""
        slopes = np.zeros(self.D.shape)
        for i in range(len(slopes)):
            rates, B, C, _ = self._rates(i)
            slopes[i] = C @ spectral_projector(rates, self._at_the_origin) @ B
        return slopes

    def _at_the_origin(self, poles: Array) -> Array:
        """A mask of those of the poles, in 1/s, that are integrators."""
        return np.abs(poles) * self._record.dt * len(self._record.u) < _INTEGRATOR

    def _model(self, output: int) -> StateSpace:
        """The model of one output."""
        shown = structurally_reachable(self.A.T, self.C[[output]].T)
        A, C = self.A[shown][:, shown], self.C[[output]][:, shown]
        return StateSpace(A, self.B[shown], C, self.D[[output]], dt=self.dt)

    def _rates(self, output: int) -> StateSpace:
        """The same with the change of x per second in place of its next value, where it is discrete."""
        A, B, C, D = self._model(output)
        time_base = TimeBase(self.dt)
        return StateSpace(time_base.delta(A), time_base.per_time(B), C, D)

    def poles(self, output: int) -> Array:
        """The poles of one output's model, in 1/s.

        Args:
            output: Its number, from 0.
        """
        poles = self._model(output).poles()
        return np.where(self._at_the_origin(poles), 0.0, poles)

    def plant_set(
        self, reference: SignalsLike | None = None, disturbance: SignalsLike | None = None, **more: object
    ) -> PlantSet:
        """This model and its `alternatives` as a set, so that a design can hold on all that the log allows.

        Args:
            reference, disturbance, more: As in `Problem.tracking`.
        """
        models = {"best fit": self} | {f"alternative {k}": each for k, each in enumerate(self.alternatives, 1)}
        return PlantSet({name: Problem.tracking(each, reference, disturbance, **more) for name, each in models.items()})  # type: ignore[arg-type]

    @guarded
    def figure(self) -> "Figure":
        """A matplotlib figure: each output as it was logged and as the model simulates it, and the inputs."""
        from orblocks.style import add_legend, line_style, panels, thinned, wrapped  # matplotlib is slow

        record, names = self._record, (*self.output_names, *self.input_names)
        figure, axes = panels(len(names), 1, sharex=True)
        t, handles = record.dt * np.arange(len(record.u)), {}
        for ax, logged, simulated, fit in zip(axes[:, 0], record.y.T, self.simulated.T, self.fit, strict=False):
            known = ~np.isnan(logged)
            (handles["log"],) = ax.plot(*thinned(t[known], logged[known]), color="0.65", linewidth=2.2)
            (handles["model"],) = ax.plot(*thinned(t, simulated), **line_style(0))
            ax.set_title(f"fit {fit:.1f} %", fontsize="medium")
        for ax, u, before in zip(axes[len(self.fit) :, 0], record.u.T, record.before, strict=True):
            ax.plot(*thinned(np.append(0, t), np.append(before, u)), drawstyle="steps-post", color="0.2", linewidth=1)
        for ax, name in zip(axes[:, 0], names, strict=True):
            ax.set_ylabel(wrapped(name, 18), parse_math=False)
        axes[-1, 0].set_xlabel("time [s]")
        add_legend(figure, handles)
        return figure

    def __repr__(self) -> str:
        record = self._record
        point = zip((*self.input_names, *self.output_names), (*self.u, *self.y), strict=True)
        facts = {
            "log": f"{counted(len(record.u), 'sample')}, {record.dt:g} s apart",
            "operating point": ", ".join(f"{name} = {value:.5g}" for name, value in point),
        }
        for i, output in enumerate(self.output_names):
            lines = [f"fit {self.fit[i]:.1f} %; {self.validation_fit[i]:.1f} % by cross-validation"]
            lines += [f"from {name}: {self._path_in_words(i, j)}" for j, name in enumerate(self.input_names)]
            facts[output] = "\n".join(lines + self._poles_in_words(i))
        if self.alternatives:
            facts["alternatives"] = f"{counted(len(self.alternatives), 'model')} with about this fit, in plant_set()"
        kind = "Continuous" if self.dt is None else "Discrete"
        return summary(f"{kind} plant of order {len(self.A)}, identified from {self._source or 'a log'}", facts)

    def _path_in_words(self, output: int, source: int) -> str:
        """The gain, the delay and any inverse response, from one input to one output."""
        at = output, source
        slope = self.slopes[at]
        gain = f"integrator gain {slope:.4g} per s" if slope else f"gain {self.gains[at]:.4g}"
        words = f"{gain}, delay {(self.dt or 1.0) * self.delay[at]:.4g} s"
        rates, B, C, D = self._rates(output)
        zeros = invariant_zeros(rates, B[:, [source]], C, D[:, [source]])
        unstable = zeros.real[(zeros.imag == 0) & (zeros.real > 0) & (zeros.real * self._record.dt < _SEEN_ZERO)]
        return words + "".join(f", inverse response from a zero at {zero:.4g} rad/s" for zero in unstable)

    def _poles_in_words(self, output: int) -> list[str]:
        poles, lines = self.poles(output), []
        if times := sorted((-1 / s.real for s in poles if s and not s.imag), reverse=True):
            lines.append(f"time constant{'s' if len(times) > 1 else ''} " + ", ".join(f"{t:.4g} s" for t in times))
        for s in poles[poles.imag > 0]:
            if self.dt and np.isclose(s.imag * self.dt, np.pi):
                lines.append(f"a pole at z = {np.exp(s * self.dt).real:.4g}")
            else:
                lines.append(f"a mode at {abs(s):.4g} rad/s, damped by {-s.real / abs(s):.3g}")
        return lines
