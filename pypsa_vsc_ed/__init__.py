from . import internals

internals.check_compatibility()
from . import cases
from .hook import VscEd, vsc_ed
from .network import component
from .results.record import forget

internals.install_component(component.ATTRIBUTES, component.add_converters, component.remove_converters)
internals.install_solve(forget)
