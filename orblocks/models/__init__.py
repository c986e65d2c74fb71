"""The published example problems. Each module names its source."""

from orblocks.models import lynx, mass_spring, overactuated, point_mass
from orblocks.models.example import Example

EXAMPLES = {
    "point-mass": point_mass.example,
    "overactuated": overactuated.example,
    "lynx-slalom": lynx.slalom_example,
    "lynx-acceleration": lynx.acceleration_example,
    "mass-spring": mass_spring.example,
}

__all__ = ["EXAMPLES", "Example", "lynx", "mass_spring", "overactuated", "point_mass"]
