"""Diagrams of stock blocks, as users wire them, and their loops in python-control."""

from itertools import pairwise

import control as ct
import numpy as np

import orblocks as orb

s = ct.tf("s")


def diagram():
    return orb.simulator().blockdiagram()


def chain(bd, *blocks):
    for source, sink in pairwise(blocks):
        bd.connect(source, sink)
    return blocks[-1]


def single(plant, controller=None, wanted=None, load=None):
    """A loop of `controller(bd)` and the chain `plant(bd)`, whose last block is "y". A load adds before the chain."""
    bd = diagram()
    source = wanted(bd) if wanted else bd.STEP(T=1, name="wanted")
    own = controller(bd) if controller else bd.PID(P=1.0, I=0.5, name="pid")
    blocks = plant(bd)
    if load:
        total = bd.SUM("++")
        bd.connect(load(bd), total[1])
        bd.connect(own, total[0])
        chain(bd, total, *blocks)
    else:
        chain(bd, own, *blocks)
    bd.connect(blocks[-1], own[0])
    bd.connect(source, own[1])
    return bd


def lags(bd, name="y"):
    return bd.LTI_SISO([2], [1, 3, 2], name=name)


LAGS = ct.tf([2], [1, 3, 2])
PI = 1 + 0.5 / s


def loop_of(bd, **more):
    return orb.Loop(bd, "pid", "y", **more)


def fan(inertia=0.02, volts=48.0):
    """The speed of a fan motor under a PI, with a limited supply, back EMF, and a load at t = 3."""
    bd = diagram()
    wanted, load = bd.STEP(T=0.1, on=50.0, name="wanted"), bd.STEP(T=3, on=0.4, name="load")
    pid, supply = bd.PID(P=0.3, I=1.5, name="pid"), bd.CLIP(min=-volts, max=volts, name="supply")
    across, torque = bd.SUM("+-"), bd.SUM("+-")
    winding, shaft = bd.LTI_SISO([0.1], [0.02, 1]), bd.LTI_SISO([1], [inertia, 0.01], name="y")
    chain(bd, pid, supply, across[0])
    chain(bd, across, winding, torque[0])
    chain(bd, torque, shaft, bd.GAIN(0.2), across[1])
    for source, sink in ((load, torque[1]), (shaft, pid[0]), (wanted, pid[1])):
        bd.connect(source, sink)
    return bd


def fan_plant(inertia=0.02):
    return ct.feedback(0.1 / (0.02 * s + 1) / (inertia * s + 0.01), 0.2)


def tank(level=4.0, step=0.5, outflow=0.0):
    """h' = (q - 0.3 sqrt(h)) / 2, with a pump of 0 to 1. At t = 80 the outlet may widen by the fraction `outflow`."""
    bd = diagram()
    wanted = bd.STEP(T=1, off=level, on=level + step, name="wanted")
    pid, pump = bd.PID(P=0.5, I=0.1, name="pid"), bd.CLIP(min=0, max=1, name="pump")
    h = bd.INTEGRATOR(x0=level, name="y")
    rate = bd.FUNCTION(lambda q, h, wider: (q - 0.3 * (1 + wider) * np.sqrt(abs(h))) / 2, nin=3, name="balance")
    chain(bd, pid, pump, rate[0])
    chain(bd, rate, h, rate[1])
    bd.connect(bd.STEP(T=80, off=0.0, on=outflow, name="leak") if outflow else bd.CONSTANT(0.0), rate[2])
    bd.connect(h, pid[0])
    bd.connect(wanted, pid[1])
    return bd


def cascade(outer=(1.0, 0.05), inner=(1.0, 0.5), delays=(0.2, 1.0), gain=1.0):
    """A temperature loop around a flow loop, with a dead time in each, and a load on the flow."""
    bd = diagram()
    master, slave = bd.PID(*outer, terms="PI", name="outer"), bd.PID(*inner, terms="PI", name="inner")
    total, flow = bd.SUM("++"), bd.LTI_SISO([1], [2, 1], name="flow")
    chain(bd, master, slave[1])
    chain(bd, slave, bd.DELAY(delays[0]), total[0])
    heat = chain(bd, total, flow, bd.LTI_SISO([gain], [20, 1]), bd.DELAY(delays[1], name="y"))
    for source, sink in ((flow, slave[0]), (heat, master[0]), (bd.STEP(T=1, name="wanted"), master[1])):
        bd.connect(source, sink)
    bd.connect(bd.STEP(T=150, on=0.5, name="load"), total[1])
    return bd


def disk(loop_gain, frequencies=None):
    """The disk margin and the peak sensitivity of a loop gain under negative feedback, or of its samples."""
    if frequencies is None and not isinstance(loop_gain, np.ndarray):
        last = np.pi / loop_gain.dt if loop_gain.dt else 1e5
        frequencies = np.geomspace(1e-4, last, 60_000)
    L = loop_gain if isinstance(loop_gain, np.ndarray) else loop_gain.frequency_response(frequencies).complex
    S = 1 / (1 + np.asarray(L))
    return 1 / np.abs(S - 0.5).max(), np.abs(S).max()


def response_of(problem, frequencies):
    """The frequency response from u to e, on the exact delays."""
    from orblocks.design.tuning.loop_data import Member

    return Member(problem, ("e",), problem.dt, 0).responses(np.asarray(frequencies, dtype=float))[0]
