"""The names under which a file holds the parts of a problem. The notation is that of `Problem`."""

from orblocks.problem.arguments import OPERATING_POINT

MATRICES = ("A", "B", "C", "D", "S", "P", "Q", "Cm", "Dm", "Qm", "x0", "w0", "Bd")
POLYNOMIALS = ("num", "den")
RATE_LIMITS = ("rate_limits", "lower_rate_limits", "upper_rate_limits")
CONDITIONS = ("limits", "lower_limits", "upper_limits", *RATE_LIMITS, "noise", "delay", *OPERATING_POINT)
SIGNAL_KEYS = ("reference", "disturbance")

TYPED_ONLY = ("R", "changes", "change_times", "tables")
"""These are read only from JSON, TOML and what `save` wrote. In a workspace, R is a weight or a resistance."""

EXOSYSTEM = ("S", "P", "Q", "Qm", "w0", *TYPED_ONLY)

NAMES = {"state_names": "states", "input_names": "inputs", "output_names": "outputs"}
"""The keys of the lists of names, each with the shorter key that is read too."""

TEXTS = ("origin", "time_unit")

HEADER = ("orblocks_format", "orblocks_kind", "orblocks_layout")
"""What `save` notes about the file itself."""

MODEL_TYPE = ("Ts", "dt", "E")
"""The marks of a discrete-time or descriptor model."""

KEYS = (*MATRICES, *POLYNOMIALS, *CONDITIONS, *SIGNAL_KEYS, *TYPED_ONLY, *NAMES, *NAMES.values(), *HEADER, *MODEL_TYPE)
KEYS += TEXTS
