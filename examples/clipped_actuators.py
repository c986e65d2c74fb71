"""From rest, with actuators that saturate at 190. The least-norm input needs 212, and the allocated one 154."""

import orblocks as orb
from orblocks.models import overactuated

allocated = orb.design_allocation(overactuated.problem().replace(limits=190), pieces=10)
designs = {"least norm": allocated.baselines()["least norm"], "allocated": allocated}
for name, design in designs.items():
    print(
        f"{name}: asks for {design.peak:.0%} of the limits in the steady state, {design.transient_peak:.0%} from rest"
    )
study = orb.compare(designs, T=60)
print(study)
