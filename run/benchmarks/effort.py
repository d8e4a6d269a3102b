"""What the default's choices buy, in the log-likelihood's variance times the time."""

import os
from pathlib import Path

import cholera
import numpy as np
from harness import Settings, ipf, real_or_simulated, scratch_file, show, simulated
from timing import BOOTSTRAP, Rows, over_seeds, volatility_data

DATA = Path(os.environ.get("IPF_TEST_DATA", "")).resolve()


def dacca() -> Path | None:
    return scratch_file(cholera.config(DATA), ".toml") if (DATA / "dacca-cholera.csv").exists() else None


def default_cost() -> None:
    plankton = {"data.file": real_or_simulated("seawifs-chlorophyll.csv", "plankton")[0]}
    consett = {
        "data.file": DATA / "consett-measles.csv",
        "data.time": "week",
        "data.where": "week <= 42",
        "state.I.initial": 1,
    }
    cases: list[tuple[str, str | Path | None, Settings]] = [
        ("Cholera in Dacca", dacca(), {}),
        ("Plankton, σ_P = P(0)", "plankton", plankton),
        ("Plankton, σ_P = 0.01 P(0)", "plankton", {**plankton, "parameters.sigma_P": 0.00125}),
        ("Volatility", "volatility", volatility_data()[0]),
        ("Great tits", "logistic", {"data.file": real_or_simulated("great-tits.csv", "logistic")[0]}),
        ("Measles in Consett", "epidemic" if (DATA / "consett-measles.csv").exists() else None, consett),
    ]

    def rows() -> Rows:
        for name, config, data in cases:
            if config is None:
                continue
            for count, seeds in ((1000, 100), (10000, 40)):
                both = over_seeds(config, [{**data, **more, "particles": count} for more in ({}, BOOTSTRAP)], seeds)
                shown = (f"{mean:.2f} ± {variance**0.5:.2g} in {seconds:.2g} s" for variance, seconds, mean in both)
                yield name, f"{count:,}", *shown, f"{both[0, :2].prod() / both[1, :2].prod():.2g}"

    header = ["Case", "Particles", "Default", "Bootstrap", "Ratio of variance × time"]
    show("The log-likelihood and its standard deviation over 100 seeds, or 40 with 10,000 particles", header, rows())


def counts() -> None:
    def rows() -> Rows:
        for name, distribution in (
            ("Loose: negative_binomial(0.06 H, 10)", "negative_binomial(rho * H, 10)"),
            ("Tight: binomial(H, 0.95)", "binomial(H, 0.95)"),
            ("Very tight: normal(H, 1)", "normal(H, 1)"),
        ):
            model = {"observe.cases.distribution": distribution}
            settings = {**model, "data.file": simulated("epidemic", model), "particles": 4000, "refresh": "off"}
            costs_by_choice = []
            for choice in ({"always_steer": "true"}, BOOTSTRAP):
                runs = [ipf("run", "epidemic", {**settings, **choice, "seed": seed}) for seed in range(16)]
                sd = np.std([run["log_likelihood"] for run in runs], ddof=1)
                costs_by_choice.append((sd, np.median([run["seconds"] for run in runs])))
            (sd, seconds), (free_sd, free_seconds) = costs_by_choice
            cost = sd**2 * seconds / (free_sd**2 * free_seconds)
            yield name, f"{sd:.2f}", f"{free_sd:.2f}", f"{seconds / free_seconds:.2g}", f"{cost:.2g}"

    show(
        "Steering an epidemic",
        ["Reporting", "Steered, sd", "Free, sd", "Time, steered over free", "Variance x time, steered over free"],
        rows(),
    )
