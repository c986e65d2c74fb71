"""What is known of the MATLAB commands that a script may hold, and that are never run."""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


DRAWING = _words(
    """figure clf cla close gca gcf axes subplot tiledlayout nexttile hold grid box axis drawnow shg pause title sgtitle
    suptitle subtitle xlabel ylabel zlabel legend xlim ylim zlim xticks yticks xticklabels yticklabels xline yline
    yyaxis linkaxes view colorbar colormap text gtext annotation line plot plot3 plotyy fplot semilogx semilogy loglog
    stairs stem scatter bar area fill histogram polarplot quiver contour surf mesh saveas savefig exportgraphics print
    sgrid zgrid ngrid bodeplot stepplot impulseplot initialplot lsimplot nyquistplot nicholsplot sigmaplot rlocusplot
    pzplot iopzplot hsvplot diskmarginplot bodeoptions timeoptions getoptions setoptions ltiview linearSystemAnalyzer
    sisotool rltool controlSystemDesigner pidTuner pidtool"""
)
"""They only work on windows."""

ANALYSING = _words(
    """step impulse initial lsim bode bodemag nyquist nichols sigma margin rlocus pzmap iopzmap stepinfo lsiminfo
    allmargin diskmargin bandwidth getPeakGain damp hsvd"""
)
"""They draw or print where their result is not taken."""

SHOWING = (
    DRAWING
    | ANALYSING
    | _words(
        """clc home format pkg warning echo more diary beep tic toc disp display fprintf printf sprintf puts pretty
        printsys who whos help doc ver save assert dcgain pole zero tzero eig roots rank det norm cond trace ctrb obsv
        gram minreal tf ss zpk size numel order min max sum mean isstable isproper isct isdt issiso freqresp evalfr"""
    )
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
    """c2d lqr lqi lqry lqe lqg dlqr care dare lyap kalman place acker pid pidstd pidtune rlocfind ssdata tfdata
    zpkdata"""
)
"""What they make is no continuous plant."""

NUMERIC = _words(
    """linspace logspace rand randn repmat reshape real imag angle round floor ceil fix mod rem find any all isempty
    cumsum diff trapz interp1 polyval polyfit residue deconv expm pinv svd kron null fliplr flipud sort std rms square
    sawtooth gensig mag2db db2mag num2str int2str mat2str strcat input ode45 true false eps NaN nan"""
)
"""What they make is no system."""

KNOWN = SHOWING | RUNNING | BUILDING | DESIGNING | NUMERIC | {"feedback"}
"""All those names."""
