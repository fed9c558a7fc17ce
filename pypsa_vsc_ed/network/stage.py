"""A view of the network together with its checked grid."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd
import pypsa

from ..core.bgvsc import Bgvsc
from ..core.grid import Grid
from ..core.topology import Topology
from ..errors import Problems
from .checks import checked_grid
from .reading import with_impedances
from .view import View, views


@dataclass(frozen=True)
class Stage:
    """One scenario and one investment period. Zones and BGVSC hold for all of its snapshots."""

    view: View
    grid: Grid
    topology: Topology

    @cached_property
    def bgvsc(self) -> Bgvsc:
        return Bgvsc(self.grid, self.topology.slacks)


def read_stages(n: pypsa.Network, snapshots: pd.Index | None = None) -> list[Stage]:
    """The stages of a network, solved or not. Raises an InputError if a grid is not valid."""
    problems = Problems()
    with with_impedances(n):
        stages = [Stage(view, *checked_grid(view, problems)) for view in views(n, snapshots)]
    problems.raise_any()
    return stages
