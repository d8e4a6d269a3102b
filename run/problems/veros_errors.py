"""The last step of run/veros: the errors of the filter and of a free run, from the working directory."""

import sys

import h5py
import numpy as np

truth, free = (np.genfromtxt(f"{name}/truth.csv", delimiter=",", skip_header=1) for name in ("truth", "free"))
with h5py.File("filtered/result.h5") as file:
    filtered, spread = (file[name][()].reshape(len(truth), -1) for name in ("temp_mean", "temp_sd"))
errors = [
    np.sqrt(np.nanmean(values**2, axis=1)) for values in (free[:, 1:] - truth[:, 1:], filtered - truth[:, 1:], spread)
]
print("\nOver the whole ocean, in degrees:\n\n| Day | Free run's error | Filter's error | Filter's sd |")
print("| --- | --- | --- | --- |")
for day, *row in zip(truth[:, 0], *errors, strict=True):
    print(f"| {day:g} | " + " | ".join(f"{value:.3f}" for value in row) + " |")
sys.exit(0 if errors[1][-1] < 0.7 * errors[0][-1] else "The filter is not clearly better than the free run.")
