"""Paste into IPython. In a session of your own, keep your RunEngine and your devices."""

from bluesky import RunEngine

import libs_bluesky
from libs_bluesky.plans import gate_sweep, log_delays
from libs_bluesky.sim import simulated_instrument

RE = RunEngine({})
rig = simulated_instrument("sim")
session = libs_bluesky.attach(RE, view=True)  # stores, reconstructs and shows every run
RE(gate_sweep(rig, log_delays(50, 5000, 8), width_fraction=0.1), sample="copper")
result = session.reconstruction(-1)  # an xarray.Dataset
print(result.emissivity.max(["height", "r"]))
