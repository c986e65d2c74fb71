"""Draw the icons that bdedit shows for the blocks."""

from pathlib import Path

from matplotlib.figure import Figure

ICONS = Path(__file__).parents[1] / "orblocks" / "blocks" / "Icons"
LABELS = {
    "exosystem": (r"$\dot w = Sw$", "signals"),
    "plant": (r"$\Sigma$", "plant"),
    "regulatorff": (r"$K, L$", "regulator"),
    "hybridallocator": (r"$\theta^+$", "allocator"),
    "onlineallocator": (r"$Bu = Bc$", "reallocate"),
    "decouplinglaw": (r"$D^+$", "decouple"),
    "kalmanobserver": (r"$\hat x, \hat w$", "observer"),
    "h2zerodynamicscontroller": (r"$H_2$", "optimal"),
    "internalmodelcontroller": (r"$I_p \otimes S$", "robust"),
    "linearcontroller": (r"$C(s)$", "control"),
    "sampledcontroller": (r"$C(z)$", "sampled"),
    "adaptiveregulator": (r"$\hat\omega$", "adaptive"),
    "controllaw": (r"$k(z, v)$", "law"),
    "delay": (r"$e^{-s\tau}$", "delay"),
    "plannedmove": (r"$r(t+\tau)$", "preview"),
}

for name, (symbol, word) in LABELS.items():
    figure = Figure(figsize=(2.5, 2.5), dpi=100)
    figure.text(0.5, 0.62, symbol, ha="center", va="center", size=44, math_fontfamily="cm")
    figure.text(0.5, 0.22, word, ha="center", va="center", size=32)
    figure.savefig(ICONS / f"{name}.png", transparent=True, metadata={"Software": None})
