"""Choosing among a program's first restarts."""

import netCDF4
import numpy as np
from program import BUILD


def test_thinning_keeps_both_kinds_of_an_interleaved_set(ipf):
    for folder in ("start", "model"):
        (ipf.folder / folder).mkdir()
    for k in range(48):
        with netCDF4.Dataset(ipf.folder / f"start/{k}.nc", "w", format="NETCDF3_CLASSIC") as file:
            for name, value in (("x", k), ("hidden", 0), ("clock", 0)):
                file.createVariable(name, "f8")[...] = value
    body = f"""state.x = {{}}
output.particles = true
[program]
command = ["{BUILD / "mock_program"}", "{{from}}", "{{to}}", "0"]
folder = "model"
restart = "restart.nc"
members = "start/*.nc"
"""
    chosen = ipf.run(ipf.problem(body, "time\n0\n"), method="bootstrap", particles=24, ranks=2)["x_particles"]
    np.testing.assert_array_equal(chosen // 2, np.arange(24))
    assert 6 <= np.sum(chosen % 2) <= 18
