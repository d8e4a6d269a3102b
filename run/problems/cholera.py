"""Cholera in Dacca, with the model and the estimates of King et al. (2008)."""

from pathlib import Path


def seasonal(term: str) -> str:
    return " + ".join(f"{term.format(k)} * seas_{k + 1}" for k in range(6))


def config(data: Path) -> str:
    """`data` is the folder that holds the deaths and the covariates."""
    names = ["pop", "dpopdt", "trend", *(f"seas_{k + 1}" for k in range(6))]
    forcings = "\n".join(f"forcing.{name}.file = '{data / 'dacca-covariates.csv'}'" for name in names)
    return f"""
time = {{start = 1891, step = '1 / 240'}}
data.file = '{data / "dacca-cholera.csv"}'
{forcings}
parameters.contact = [0.747, 6.38, -3.44, 4.23, 3.33, 4.55]
parameters.reservoir = [0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124]
define.people = 'pop / 1.000815116'
define.force = 'exp({seasonal("log(reservoir[{}])")}) + exp({seasonal("contact[{}]")} - 0.00498 * trend) * I / pop'
draw.infections = 'normal(force * S * dt, 3.13 * I / pop * S * sqrt(dt))'
define.arrivals = 'dpopdt + 0.02 * (pop - S) + 57.3 * R[2]'
state.S = {{initial = '0.621 * people', next = 'S - infections + arrivals * dt', min = 0}}
state.I = {{initial = '0.378 * people', next = 'I + infections - 20.88 * I * dt', min = 0}}
parameters.immune = [0.000843, 0.000972, 0]
state.R = {{size = 3, initial = 'immune * people', drift = 'if(i == 0, 20.8 * I, 57.3 * R[i - 1]) - 57.32 * R'}}
state.deaths = {{initial = 0, drift = '0.06 * I', reset = true}}
observe.y = {{value = '`cholera.deaths`', distribution = 'normal(deaths, 0.23 * deaths)'}}
"""
