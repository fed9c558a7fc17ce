"""Hedge a load's price over a day with FTRs, and check that the operator can pay for them."""

import logging

import numpy as np
import pandas as pd
import pypsa

from pypsa_vsc_ed import cases, vsc_ed

logging.basicConfig(level=logging.ERROR)
pypsa.options.api.legacy_string_dtype = True
pypsa.options.params.optimize.include_objective_constant = False

n = cases.case1()
n.set_snapshots(pd.date_range("2030-06-01", periods=24, freq="h"))
shape = pd.Series(0.8 - 0.2 * np.cos(np.linspace(0, 2 * np.pi, 24, endpoint=False)), n.snapshots)
n.loads_t.p_set = shape.to_frame().dot(n.loads.p_set.to_frame().T.set_axis([0]))
n.links.loc[["VSC7", "VSC8"], "p_nom"] = 40.0  # a small back-to-back link, which congests
n.generators.loc[["G2", "G4", "G5"], "marginal_cost"] = 14.0
n.optimize(extra_functionality=vsc_ed)

contracts = pd.DataFrame(
    [
        ("19", "7", 25, 9.0, "obligation", "24H"),
        ("16", "6", 10, None, "option", "Peak"),
    ],
    index=["supply", "peak hedge"],
    columns=["source", "sink", "p", "price", "kind", "hours"],
)
hours = {"Peak": (n.snapshots.hour >= 8) & (n.snapshots.hour < 20)}
hourly = n.vsc.settle(contracts, hours=hours, per_snapshot=True).xs("supply", level="contract") / 25
print("What the load at bus 7 pays per MWh")
print(hourly[["load_pays_iso", "load_total"]].set_axis(["spot", "hedged"], axis=1).iloc[::3].round(2), "\n")
print(n.vsc.settle(contracts, hours=hours).round(2).T, "\n")
print(n.vsc.feasibility(contracts, hours=hours), "\n")
print(n.vsc.account(contracts, hours=hours).round(2).to_string())
