import numpy as np
import scipy.linalg

from orblocks.timeresp.impulsive_response import ImpulsiveResponse, Segment


def test_rounding_in_an_exponential_does_not_make_the_loop_drive_its_sources(monkeypatch):
    expm = scipy.linalg.expm
    monkeypatch.setattr(scipy.linalg, "expm", lambda A: expm(A) + 1e-19)
    A, z, loop = np.array([[-1.0, 1], [0, 0]]), np.array([0.0, 1]), np.array([0])
    assert not ImpulsiveResponse([Segment(A, 0.5, np.eye(2))], z, loop).feeds_sources
    assert ImpulsiveResponse([Segment(A, 0.5, np.tril(np.ones((2, 2))))], z, loop).feeds_sources
