"""The choice between the two kinds of fit, for one output.

The simulation error stresses the slow response, which a step test shows and a designer looks at, and it is little
troubled by a plant that is not quite linear. But feedback biases it, it cannot follow an unstable plant, and it takes a
wandering load for further poles. So the prediction error is used under feedback, and where the other fit shows signs of
having followed a load.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.signal

from orblocks.errors import ModelError
from orblocks.hints import Array
from orblocks.identification.time_domain.feedback import SIGNIFICANT, Feedback, feedback_of
from orblocks.identification.time_domain.output_error import Data, Fit, Start, delayed, error_of
from orblocks.identification.time_domain.output_model import OutputModel, has_continuous_form, of_simulation
from orblocks.identification.time_domain.predictor import Predictor, Thinned
from orblocks.identification.time_domain.selection import Choice, chosen
from orblocks.lti.statespace import zero_order_hold

_FEWEST_TO_PREDICT = 60  # samples
_WHITE = 0.3  # the most correlation of neighbouring errors that are taken for white noise
_EXACT = 1e-3  # of the output's deviation: a smaller simulation error needs no explanation
_ALIKE = 0.1  # of that deviation: two models whose outputs differ by less agree
_CLEAR = 200.0  # the evidence below which a model under feedback is a rough one
_TIE = 10.0  # a likelihood ratio, as twice its logarithm, that does not decide between two models
_AT_THE_START = 5  # samples
_GROWTH = 5.0  # time constants of an unstable pole, which no record in open loop outlasts
_CLOSE = 0.03  # of the output's deviation: a validation error that leaves no room for a disturbance
_MUCH = 0.6  # of that deviation: with a smaller simulation error, the inputs move the output more than the load does
_SEVERAL = 3
_NO_GAIN = 0.1  # of the feedthrough


@dataclass(frozen=True, eq=False)
class Estimate:
    """What was found for one output.

    Attributes:
        models: Functions that give the best model, and then those that do about as well. Each takes whether the model
            must be discrete.
        is_discrete: Whether the best one has no continuous form.
        validation_error: Its cross-validated error, as a fraction of the output's deviation.
        under_feedback: Whether a controller was running.
        sure: Whether the record determines it well.
        drift: By how much the output moves over the record at a constant rate, whatever the inputs do.
    """

    models: Sequence[Callable[[bool], OutputModel]]
    is_discrete: bool
    validation_error: float
    under_feedback: bool = False
    sure: bool = True
    drift: float = 0.0


def estimate_of(data: Data, order: int | None, name: str) -> Estimate:
    """The estimate for one output. Its `name` is for the refusal of a record that does not show the plant."""
    thinned = Thinned.of(data)
    if thinned.liveliest.known.sum() < _FEWEST_TO_PREDICT:
        return _of_simulation(chosen(data, order), data)
    loops = feedback_of(thinned.liveliest.u, thinned.liveliest.y)
    if not any(loops):
        choice = chosen(data, order)
        if _may_be_disturbed(choice.best, data) and _is_better(
            predictor := Predictor(data, thinned, order), choice, data
        ):
            return _of_prediction(predictor, under_feedback=False)
        return _of_simulation(choice, data)
    predictor = Predictor(data, thinned, order)
    if _may_feed_through(loops, predictor) and _feeds_through((choice := chosen(data, order)).best):
        return _of_simulation(choice, data)
    if predictor.evidence < SIGNIFICANT:
        raise ModelError(
            f"the input only answers {name}, as under a controller with a steady set point, so the log shows the "
            "controller and not the plant. Log again while you step the set point up and down a few times, by well "
            "more than the output wanders by itself; or add such steps to the controller's output, and log the sum"
        )
    return _of_prediction(predictor, under_feedback=True)


def _of_simulation(choice: Choice, data: Data) -> Estimate:
    is_discrete = not has_continuous_form(np.linalg.eigvals(choice.best.system().A))
    others = [fit for fit in choice.others if is_discrete or has_continuous_form(np.linalg.eigvals(fit.system().A))]
    models = [partial(of_simulation, fit, data) for fit in (choice.best, *others)]
    return Estimate(models, is_discrete, choice.validation_error, sure=choice.sure, drift=choice.best.drift)


def _of_prediction(predictor: Predictor, under_feedback: bool) -> Estimate:
    models = [partial(predictor.model, fit) for fit in (predictor.best, *predictor.others)]
    return Estimate(models, False, predictor.validation_error(), under_feedback, predictor.evidence > _CLEAR)


def _may_feed_through(loops: list[Feedback | None], predictor: Predictor) -> bool:
    """Whether what looks like a controller may be the plant's feedthrough.

    A controller opposes the plant's gain, and a feedthrough mostly has its sign. Where that sign is not known, only an
    input that is white noise can be told from a controller's.
    """
    if predictor.evidence < SIGNIFICANT:
        return all(loop.is_white for loop in loops if loop)
    return all(loop.at_once * gain > 0 for loop, gain in zip(loops, predictor.best.B[:, 0], strict=True) if loop)


def _feeds_through(fit: Fit) -> bool:
    """Whether a fit is a plant with feedthrough. The inverse of a controller has no steady gain, or nothing else."""
    D = fit.system().D[0]
    sizes = np.minimum(np.abs(fit.gains), np.abs(fit.gains - D))
    return fit.form.direct and bool((sizes > _NO_GAIN * np.abs(D)).all())


def _may_be_disturbed(fit: Fit, data: Data) -> bool:
    """Whether an output-error fit may have been misled, in a way that the prediction error could show.

    That cannot tell a step at the record's start from a drift, and it has no feedthrough.
    """
    errors = (data.y - fit.simulated)[data.known]
    if fit.form.direct or fit.form.start is Start.FROM_ZERO or not _moves(data)[_AT_THE_START:].any():
        return False
    is_white = abs(errors[1:] @ errors[:-1]) < _WHITE * (errors @ errors)
    return bool(np.std(errors) > _EXACT * np.nanstd(data.y)) and not (is_white and fit.form.order <= 2)


def _moves(data: Data) -> Array:
    """A mask of the samples at which an input moves."""
    return np.asarray(np.diff(data.u, axis=0, prepend=0 * data.u[:1]).any(axis=1))


def _is_better(predictor: Predictor, choice: Choice, data: Data) -> bool:
    """Whether the prediction-error model is to replace the output-error one, in a record without signs of feedback.

    A model with a free enough disturbance explains any record. So it must be about as likely as the other, and there
    must be a sign against that: an oscillation that is not needed, or a misfit that a disturbance explains.
    """
    fit, own = choice.best, predictor.model(predictor.best, discrete=False)
    poles, error = np.linalg.eigvals(own.system.A), np.nanstd(data.y - _response(own, data.u))
    explains_much = error < _MUCH * np.nanstd(data.y) or predictor.evidence > SIGNIFICANT
    parameters = (fit.form.order + 1) * (1 + data.u.shape[1]) - 1
    advantage = predictor.advantage_over(data.y - fit.simulated, parameters)
    # Two further poles can follow a step of the load so well that they are the likelier model.
    if advantage < -_TIE and not (explains_much and len(poles) <= fit.form.order - 2):
        return False
    if poles.real.max() * len(data.y) > _GROWTH:
        return True  # It is unstable, so a controller has held it after all.
    if explains_much and _modes(fit.form.roots()) > _modes(poles):
        return True
    if _agree(own, of_simulation(fit, data, discrete=True), data):
        return False
    if error < error_of(fit, data):
        return True
    if _moves(data).sum() < _SEVERAL:  # Some linear model follows any one step, so what it misses is a disturbance.
        return explains_much and advantage > SIGNIFICANT and choice.validation_error > _ALIKE
    is_rough = choice.validation_error > _CLOSE or not poles.all()  # An integrator's drift flatters any fit.
    return is_rough and (len(poles) < fit.form.order or not choice.sure)


def _modes(poles: Array) -> int:
    """The number of pairs that oscillate."""
    return np.count_nonzero(poles.imag > np.abs(poles.real))


def _agree(first: OutputModel, second: OutputModel, data: Data) -> bool:
    """Whether two models answer alike, both to the record's inputs and to a step of each."""
    steps = np.ones((len(data.y) // 4, 1)) * np.ptp(np.vstack([data.u, 0 * data.before]), axis=0)
    tests = [data.u, *(steps * unit for unit in np.eye(len(data.before)))]
    pairs = ((_response(first, u), _response(second, u)) for u in tests)
    return all(np.linalg.norm(own - other) < _ALIKE * np.linalg.norm(other) for own, other in pairs)


def _response(model: OutputModel, u: Array) -> Array:
    """The model's output from rest."""
    A, B, C, D = model.system if model.system.dt else zero_order_hold(model.system, 1.0)
    total = np.zeros(len(u))
    for j, delay in enumerate(model.delays):
        num, den = scipy.signal.ss2tf(A, B, C, D, j)
        total += scipy.signal.lfilter(num[0], den, delayed(u[:, j], delay))
    return total
