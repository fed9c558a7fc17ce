"""Economic dispatch of VSC-HVDC grids in PyPSA.

Importing the package adds the component type "VSC" and the accessor ``n.vsc``.
"""

# ruff: noqa: E402
from importlib.metadata import version

from . import internals

internals.check_compatibility()

from . import cases
from .accessor import VscAccessor
from .errors import DispatchError, InputError, NoResultsError
from .files.contracts import read_contracts
from .files.matacdc import read_matacdc
from .hook import VscEd, vsc_ed
from .hook import concerns_us as _concerns_us
from .network import component as _component
from .network import expansion as _expansion
from .results import record as _record

internals.install_component(
    _component.ATTRIBUTES, _component.SERIES, _component.add_converters, _component.remove_converters
)
internals.install_solve(_record.forget, _record.preserved)
internals.install_sparse_cycles(_concerns_us)
internals.install_iterative_expansion(_expansion.warn_if_only_x_was_scaled)
internals.install_accessor(VscAccessor)

__version__ = version("pypsa-vsc-ed")
__all__ = [
    "DispatchError",
    "InputError",
    "NoResultsError",
    "VscEd",
    "cases",
    "read_contracts",
    "read_matacdc",
    "vsc_ed",
]
