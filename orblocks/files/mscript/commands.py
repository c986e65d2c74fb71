"""What is known of the MATLAB commands that a script may hold, and that are never run."""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


SHOWING = _words(
    """clc close format pkg warning echo more tic toc pause drawnow disp display fprintf printf sprintf who whos
    figure clf subplot hold grid box axis title sgtitle xlabel ylabel zlabel legend xlim ylim xline yline text plot
    semilogx semilogy loglog stairs stem saveas print save step impulse initial lsim bode bodemag nyquist nichols
    sigma margin rlocus pzmap sgrid stepinfo dcgain damp pole zero tzero eig roots rank det norm cond ctrb obsv
    minreal tf ss zpk size isstable"""
)
"""As statements of their own, they set no variable."""

RUNNING = _words("eval evalc evalin assignin feval run source builtin str2num")
"""They could set any variable."""

BUILDING = _words(
    """series parallel append connect lft blkdiag augstate minreal sminreal pade absorbDelay d2c ss2ss canon balreal
    balred modred prescale"""
)
"""Of systems they make another, which may well be the plant that is meant."""

DESIGNING = _words(
    """c2d lqr lqi lqry lqe lqg kalman place acker pid pidtune rlocfind ssdata tfdata zpkdata bandwidth allmargin
    freqresp evalfr"""
)
"""What they make of a system is no continuous plant."""
