"""The papers' tables: each printed figure beside ours, with its standard error."""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import harness
import numpy as np
from harness import Array, Output, Settings, gaussians, real_or_simulated, run_parts, scratch_file, show, simulated

RANKS = min(8, len(os.sched_getaffinity(0)))
EVERY_STEP = {"resample": "multinomial", "resample_below": 1}
GRID = np.linspace(-3, 3, 60001)
Rows = Iterator[Sequence[object]]


def ipf(command: str, config: str | Path, settings: Settings, *flags: str, ranks: int = 1) -> Output:
    """The papers' filter uses particles even on a linear problem, and never renews them."""
    return harness.ipf(command, config, {"method": "implicit", "refresh": "off", **settings}, *flags, ranks=ranks)


def with_error(value: float, error: float) -> str:
    digits = max(0, int(-np.floor(np.log10(max(error, 1e-5) if error > 1e-12 else 1e-3))))
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def averaged(values: Array) -> str:
    return with_error(np.mean(values), np.std(values, ddof=1) / np.sqrt(len(values)))


def twin(config: str, repeats: int, settings: Settings) -> Output:
    return ipf("twin", config, {**EVERY_STEP, **settings}, f"--repeats={repeats}", ranks=RANKS)


def ship() -> None:
    printed = {
        100: ((0.04, 0.04, 0.07, 0.18), (0.17, 0.54, 1.02, 1.62)),
        1: ((0.20, 0.54, 0.84, 0.94), (0.19, 0.56, 1.04, 1.62)),
    }

    def rows() -> Rows:
        for particles, (x, y) in printed.items():
            table = twin("ship", 2000, {"particles": particles, "map": "rotation"}).table("twin.csv")
            for k, step in enumerate((40, 80, 120, 160)):
                ours = [with_error(sd, sd / np.sqrt(4000)) for sd in (table[f"{s}_error_sd"][step - 1] for s in "xy")]
                yield particles, step, x[k], ours[0], y[k], ours[1]

    show(
        "Ship: the error's standard deviation over 2,000 runs (PNAS tables 2 and 3)",
        ["Particles", "Step", "x, paper", "x, ipf", "y, paper", "y, ipf"],
        rows(),
    )


def discriminant() -> None:
    printed = {
        0.5: 1.15,
        0.6: 1.07,
        0.7: 1.07,
        0.8: 1.04,
        0.9: 1.02,
        1.0: 1.01,
        1.1: 0.95,
        1.2: 0.95,
        1.3: 0.94,
        1.4: 0.90,
        1.5: 0.89,
        2.0: 0.85,
    }
    settings = {
        "particles": 30,
        "fit.method": "discriminant",
        "fit.states": "['u', 'v']",
        "simulate.count": 40,
        "simulate.parameters.beta": 1e-6,
    }

    def rows() -> Rows:
        for ratio, paper in printed.items():
            out = twin("ship", 3000, {**settings, "parameters.beta": ratio * 1e-6})
            yield ratio, paper, with_error(out["discriminant"], out["discriminant_standard_error"])

    show("Ship: the discriminant D over 3,000 runs (PNAS table 4)", ["Assumed / true variance", "Paper", "ipf"], rows())


def double_well() -> None:
    def rows() -> Rows:
        for particles, paper in {100: 0.021, 50: 0.022, 20: 0.023, 10: 0.024, 5: 0.027, 1: 0.038}.items():
            table = twin("double-well", 10000, {"particles": particles}).table("twin.csv")
            variances = (table[column][-1] ** 2 for column in ("b_residual_sd", "x_error_sd"))
            yield particles, paper, *(with_error(variance, variance / np.sqrt(5000)) for variance in variances)

    show(
        "Double well: variances at t = 1 over 10,000 runs (CMT table I)",
        ["Particles", "Paper", "Observation minus estimate", "Truth minus estimate"],
        rows(),
    )


def one_step(power: int, b: float, settings: Settings) -> Output:
    model = f"state.x = {{initial = 0, noise = 'sqrt(0.1)'}}\nobserve.b.distribution = 'normal(x^{power}, sqrt(0.1))'"
    config = scratch_file(f"time = {{start = 0, step = 1}}\n{model}\n", ".toml")
    return ipf("run", config, {"data.file": scratch_file(f"time,b\n1,{b}\n", ".csv"), **settings})


def posterior(power: int, b: float) -> Array:
    density = np.exp(-5 * (GRID**2 + (GRID**power - b) ** 2))
    return density / density.sum()


def histograms() -> None:
    printed = {
        (1, 2.0, "bootstrap"): ".987 .006 .002 .001 .004 .003 .001 .001 .000 .000",
        (1, 2.0, "iterated"): ".099 .108 .097 .099 .101 .099 .101 .101 .102 .093",
        (3, 1.5, "bootstrap"): ".995 .003 .001 .000 .000 .000 .000 .000 .000 .000",
        (3, 1.5, "substitute"): ".090 .054 .050 .056 .070 .186 .111 .119 .120 .145",
    }

    def rows() -> Rows:
        for (power, b, name), paper in printed.items():
            settings = {
                "method" if name == "bootstrap" else "map": name,
                "particles": 10000,
                "resample_below": 0,
                "output.particles": "true",
            }
            with h5py.File(one_step(power, b, settings).folder / "result.h5") as file:
                levels = np.interp(file["x_particles"][()], GRID, np.cumsum(posterior(power, b)))
            shares = np.histogram(levels, 10, (0, 1 + 1e-9))[0] / 10000
            yield "x" if power == 1 else "x³", b, name, paper, " ".join(f"{share:.3f}".lstrip("0") for share in shares)

    show(
        "Unweighted samples in the posterior's tenths, each ± 0.003 (CMT tables II and IV)",
        ["h", "b", "Sampler", "Paper", "ipf"],
        rows(),
    )


def means() -> None:
    def rows(power: int, particles: int, names: list[str], printed: dict[float, tuple[float, float]]) -> Rows:
        for b, (standard, implicit) in printed.items():
            ours = [
                averaged(
                    [
                        one_step(power, b, {"particles": particles, "seed": seed, **choice}).table("estimates.csv")[
                            "x_mean"
                        ][0]
                        for seed in range(10)
                    ]
                )
                for choice in [{"method": "bootstrap"}, *({"map": name} for name in names)]
            ]
            yield b, f"{abs(posterior(power, b) @ GRID):.4f}", standard, ours[0], implicit, *ours[1:]

    header = ["b", "Exact", "Bootstrap, paper", "Bootstrap, ipf", "Implicit, paper"]
    linear = {0: (-0.05, 0.02), 0.5: (0.10, 0.27), 1: (0.18, 0.51), 1.5: (0.23, 0.76), 2: (0.26, 1.01)}
    show(
        "h = x: the mean from 30 particles, over 10 seeds (CMT table III)",
        [*header, "`iterated`"],
        rows(1, 30, ["iterated"], linear),
    )
    cubic = {
        0: (0, 0),
        0.5: (0.109, 0.109),
        1: (0.394, 0.451),
        1.5: (0.775, 0.995),
        2: (0.875, 1.18),
        2.5: (0.895, 1.29),
    }
    show(
        "h = x³: the mean from 1,000 particles, over 10 seeds (CMT table V)",
        [*header, "`substitute`", "`auto`"],
        rows(3, 1000, ["substitute", "auto"], cubic),
    )


def robbins_monro() -> None:
    config = scratch_file(
        "time = {start = 0, step = 0.01}\nparameters.sigma = 0.1\nstate.x = {initial = 0, noise = 'sqrt(sigma)'}\n"
        "observe.b.distribution = 'normal(x, 0.01)'\nsimulate = {count = 100, parameters.sigma = 0.01}\n"
        "fit = {method = 'robbins_monro', sigma = [1e-5, 10]}\nfilter.particles = 50\n",
        ".toml",
    )

    def traces(seed: int) -> Array:
        settings = {"seed": seed, "data.file": simulated(config, {"seed": seed})}
        return [
            ipf("fit", config, {**settings, **more}).table("trace.csv")["sigma"] / 0.01
            for more in ({}, {"fit.segment": 100})
        ]

    with ThreadPoolExecutor(RANKS) as pool:
        ratios = np.array(list(pool.map(traces, range(200))))
    low, median, high = np.quantile(ratios, [0.25, 0.5, 0.75], axis=0)
    error = 0.93 * (high - low) / np.sqrt(200)  # of a median, from the quartiles
    printed = {0: 10, 1: 0.819, 2: 0.943, 3: 1.02, 5: 1.08, 9: 1.16, 13: 1.18, 39: ""}
    show(
        "Robbins-Monro: estimate / truth, the median of 200 series (CMT table VI)",
        ["Iteration", "Paper, one series", "ipf", "Its quartiles", "ipf, unresampled segments"],
        (
            [
                n,
                paper,
                with_error(median[0, n], error[0, n]),
                f"{low[0, n]:.2f} to {high[0, n]:.2f}",
                with_error(median[1, n], error[1, n]),
            ]
            for n, paper in printed.items()
        ),
    )


def plankton() -> None:
    path, source = real_or_simulated("seawifs-chlorophyll.csv", "plankton")

    def rows() -> Rows:
        for share, particles, standard, implicit in ((0.01, 100, 61, 61), (1, 100, 19, 63), (1, 10, 2.2, 6.3)):
            settings = {**EVERY_STEP, "data.file": path, "parameters.sigma_P": 0.125 * share, "particles": particles}
            ours = [
                averaged(
                    [
                        ipf("run", "plankton", {**settings, "method": method, "seed": seed})["mean_distinct"]
                        for seed in range(8)
                    ]
                )
                for method in ("bootstrap", "implicit")
            ]
            yield share, particles, standard, ours[0], implicit, ours[1]

    header = ["σ_P / P(0)", "Particles", "Bootstrap, paper", "Bootstrap, ipf", "Implicit, paper", "Implicit, ipf"]
    show(f"Plankton: distinct particles after resampling, on {source} (Iter table 1)", header, rows())


def many_dimensions() -> None:
    def rows() -> Rows:
        for method, paper in (("bootstrap", "mostly near 1"), ("implicit", "0.001: all equal")):
            out = ipf("twin", gaussians(100, 1), {"method": method}, "--repeats=1000", ranks=RANKS)
            yield method, paper, with_error(out["mean_largest_weight"], out["largest_weight_standard_error"])

    show(
        "100 independent Gaussians: the largest of 1,000 weights, over 1,000 runs (Interp section 6)",
        ["Filter", "Paper", "ipf"],
        rows(),
    )


if __name__ == "__main__":
    run_parts([ship, discriminant, double_well, histograms, means, robbins_monro, plankton, many_dimensions])
