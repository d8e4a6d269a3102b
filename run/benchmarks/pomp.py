"""pypomp's side of a benchmark, in its own environment: a line of JSON in, a line of JSON out."""

import json
import sys
import time

import jax
import pypomp

if __name__ == "__main__":
    model = pypomp.models.dacca()
    for seed, line in enumerate(sys.stdin):
        began = time.perf_counter()
        model.pfilter(J=json.loads(line)["count"], key=jax.random.key(seed))
        log_likelihood = float(model.results()["logLik"].iloc[0])
        print(json.dumps({"seconds": time.perf_counter() - began, "log_likelihood": log_likelihood}), flush=True)
