import os
import shutil

import numpy as np
import pytest
from program import BUILD, CONFIGS, ROOT

EXAMPLES = ROOT / "docs/examples"
LORENZ_DATA = CONFIGS / "data/lorenz63-simulated.csv"


@pytest.fixture
def fortran(ipf):
    ipf.call("-O2", "-shared", "-fPIC", EXAMPLES / "fortran/lorenz.f90", "-o", "lorenz.so", program="gfortran")
    return EXAMPLES / "fortran/lorenz.toml", {"plugin.library": "lorenz.so"}


def faulty(ipf, fault, initial="normal(0.5, 0.5)"):
    body = f"plugin = {{library = '{BUILD / 'libfaulty_plugin.so'}', parameters = [{fault}]}}\nstate.x = {{initial = '{initial}', noise = 0.3}}"
    return ipf.problem(body + "\nobserve.y.distribution = 'normal(x, 1)'", "time,y\n1,0.5\n3,0.5\n", step=0.1)


def test_the_public_api(ipf):
    for ranks in (1, 3):
        assert "[  PASSED  ] 9 tests" in ipf.call("--gtest_color=no", program=BUILD / "api_checks", ranks=ranks).out


def test_equations_cpp_and_fortran_agree_and_each_resumes(ipf, fortran):
    config, sets = fortran
    equations = ipf.run("lorenz63", particles=100)
    compiled = ipf.run(config, sets=sets)
    printed = ipf.call(LORENZ_DATA, program=BUILD / "example_lorenz").out
    traced = np.array([line.split()[3::2] for line in printed.splitlines()], dtype=float)
    # They share their random numbers, so they differ by far less than the Monte Carlo error: 0.4, and 0.04 in x.
    for x, log_likelihood in ((compiled["x_mean"], compiled.log_likelihood), (traced[:, 0], traced[-1, 1])):
        assert log_likelihood == pytest.approx(equations.log_likelihood, abs=0.4)
        np.testing.assert_allclose(x, equations["x_mean"], atol=0.04)

    ipf.run(config, "--until=10", out="parts", ranks=2, sets=sets)
    ipf.run(config, "--resume", out="parts", ranks=3, sets=sets).assert_same_as(compiled)
    half = ipf.write("half.csv", "".join(LORENZ_DATA.read_text().splitlines(keepends=True)[:20]))
    parts = [
        ipf.call(file, "state.h5", program=BUILD / "example_lorenz", ranks=ranks).out
        for file, ranks in ((half, 2), (LORENZ_DATA, 3))
    ]
    assert "".join(parts) == printed


def test_a_model_without_derivatives_gets_an_implicit_last_step(ipf):
    ipf.write(
        "decay.c", "int ipf_step(int n, double* x, double t, double dt, const double* p) { *x *= 0.5; return 0; }"
    )
    ipf.call("-shared", "-fPIC", "decay.c", "-o", "decay.so", program="gcc")
    body = (
        "plugin.library = 'decay.so'\nstate.x = {initial = 4, noise = 1}\nobserve.y.distribution = 'normal(x, 0.001)'"
    )
    run = ipf.run(ipf.problem(body, "time,y\n2,1\n"), particles=10000)
    assert (run["steered_steps"][0], "only the last 1 of up to 2 steps" in run.warnings) == (1, True)
    assert run["ess"][0] > 9000
    assert run.log_likelihood == pytest.approx(-0.5 * np.log(2 * np.pi * 1.25), abs=0.01)


def test_check_finds_a_plugins_faults(ipf, fortran):
    assert "derivatives agree" in ipf.call("check", fortran[0], "--set=plugin.library=lorenz.so").out
    assert "derivatives agree" in ipf.call("check", faulty(ipf, 0)).out
    assert "d x / d x" in ipf.call("check", faulty(ipf, 1), expect=2).err
    assert "not repeatable" in ipf.call("check", faulty(ipf, 2), expect=2).err
    assert "expects 3 state(s) and 3 parameter(s)" in ipf.refusal(
        fortran[0], sets={**fortran[1], "plugin.parameters": "[1]"}
    )
    assert "cannot load" in ipf.refusal(fortran[0], ranks=2, sets={"plugin.library": "absent.so"})


def test_a_failing_step_kills_its_particle_and_a_crash_ends_all_ranks(ipf):
    assert ipf.run(faulty(ipf, 3), method="bootstrap").summary["nan_particles"] > 100
    process = ipf.start(*ipf.arguments(faulty(ipf, 4), method="bootstrap", particles=3000), ranks=3)
    process.communicate(timeout=60)
    assert process.returncode != 0


def example_runs(ipf, *options):
    ipf.call("-S", EXAMPLES / "cpp", "-B", "outside", "-G", "Ninja", *options, program="cmake")
    ipf.call("--build", "outside", "--target", "lorenz", "--parallel", 2, program="cmake")
    return (
        ipf.call(LORENZ_DATA, program=ipf.folder / "outside/lorenz").out
        == ipf.call(LORENZ_DATA, program=BUILD / "example_lorenz").out
    )


def runs_and_plots(ipf, prefix):
    ipf.call("run", prefix / "share/ipf/configs/nile.toml", "--out", "nile", program=prefix / "bin/ipf")
    ipf.call("plot", "nile", program=prefix / "bin/ipf")
    return (ipf.folder / "nile/plot.png").exists()


def test_an_installed_tree_works_outside_the_checkout(ipf):
    ipf.call("--install", BUILD, "--prefix", "prefix", program="cmake")
    assert runs_and_plots(ipf, ipf.folder / "prefix")
    assert example_runs(ipf, f"-DCMAKE_PREFIX_PATH={ipf.folder / 'prefix'}")


@pytest.mark.skipif(not shutil.which("dpkg-shlibdeps"), reason="needs Debian's packaging tools")
def test_the_debian_package_works(ipf):
    ipf.call("--config", BUILD / "CPackConfig.cmake", program="cpack")
    (package,) = ipf.folder.glob("*.deb")
    assert "libhdf5-openmpi" in ipf.call("--field", package, "Depends", program="dpkg-deb").out
    ipf.call("--extract", package, "unpacked", program="dpkg-deb")
    assert runs_and_plots(ipf, ipf.folder / "unpacked/usr")


@pytest.mark.skipif(not os.environ.get("IPF_TEST_FETCH"), reason="builds the library again; set IPF_TEST_FETCH=1")
def test_fetch_content_from_a_git_url(ipf):
    assert example_runs(ipf, f"-DIPF_REPOSITORY=file://{ROOT}", "-DCMAKE_BUILD_TYPE=Release")
