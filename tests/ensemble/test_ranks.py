import sys

import pytest
from program import BUILD, CONFIGS

CASES = {
    "implicit": ("lorenz63", {"particles": 23, "sets": {"output.particles": "true"}}),
    "bootstrap": ("nile", {"method": "bootstrap", "particles": 9001}),
    "pilot": ("plankton", {"particles": 300, "sets": {"data.where": "t < 150"}}),
    "more ranks than particles": ("ship", {"particles": 3}),
    "more ranks than bootstrap particles": ("nile", {"particles": 3, "method": "bootstrap"}),
    "arrays": (
        "lorenz96",
        {"method": "implicit", "particles": 50, "sets": {"data.where": "t < 0.5", "forecast.count": 2}},
    ),
    "smoother": ("double-well", {"particles": 37, "sets": {"smoother.lag": 3}}),
    "smoother without fixed ends": ("ship", {"particles": 20, "sets": {"smoother.lag": 3}}),
    "multinomial": ("nile", {"particles": 101, "resample": "multinomial", "resample_below": 1}),
    "stratified": ("nile", {"particles": 101, "resample": "stratified", "resample_ratio": 20}),
    "residual subsets": ("nile", {"particles": 101, "resample": "residual", "subset": 8}),
    "substitute": ("ship", {"particles": 20, "map": "substitute", "sets": {"data.where": "t < 30"}}),
    "rotation": ("ship", {"particles": 20, "map": "rotation", "sets": {"data.where": "t < 30"}}),
    "kalman": ("co2", {"particles": 45, "sets": {"smoother.lag": 12, "output.particles": "true"}}),
    "bridge": ("transition", {"particles": 100, "command": "bridge"}),
}


@pytest.mark.parametrize("case", CASES)
def test_same_bytes_on_any_rank_count_and_instruction_set(ipf, case):
    config, settings = CASES[case]
    alone = ipf.run(config, **settings)
    sets = ["scalar", "avx2", "avx512"]
    for narrower in sets[: sets.index(alone.summary["simd"])]:
        ipf.run(config, environment={"IPF_SIMD": narrower}, **settings).assert_same_as(alone)
    assert "wrong numbers" not in alone.warnings
    for ranks in (2, 3, 7):
        ipf.run(config, ranks=ranks, **settings).assert_same_as(alone)


@pytest.mark.parametrize("method", ["implicit", "bootstrap"])
def test_same_bytes_with_all_the_weight_on_one_particle(ipf, method):
    config = ipf.problem(
        "state.x = {initial = 'normal(0, 1)', noise = 1e-6}\nobserve.y.distribution = 'normal(x, 1e-6)'",
        "time,y\n1,\n2,0.5\n3,0.5\n",
    )
    alone = ipf.run(config, method=method, particles=50, refresh="off")
    assert (alone["ess"][1], alone["distinct"][1]) == (1, 1)
    for ranks in (2, 3, 7):
        ipf.run(config, ranks=ranks, method=method, particles=50, refresh="off").assert_same_as(alone)


def test_a_ranks_collectives_do_not_grow_with_the_ensemble(ipf):
    few, many = (
        ipf.run("nile", ranks=ranks, particles=500 * ranks, resample_below=1).summary["per_rank"] for ranks in (2, 7)
    )
    assert 0 < many["collective_bytes"]["max"] <= few["collective_bytes"]["max"]
    assert many["message_bytes"]["max"] < 100 * 500 * 16


STEP = {"SLURM_JOB_ID": "7", "SLURM_STEP_ID": "0", "SLURM_STEPID": "0", "SLURM_NODELIST": "n1", "SLURM_PROCID": "0"}
NO_MPI = {"OMPI_MCA_pml": "absent"}  # starting MPI would fail


@pytest.mark.parametrize("variables", [{}, {**STEP, "SLURM_STEP_NUM_TASKS": "1", "PMIX_RANK": "0"}])
def test_a_lone_process_never_starts_mpi(ipf, variables):
    environment = {**NO_MPI, **variables}
    run = ipf.run("nile", method="implicit", environment=environment, sets={"output.particles": "true"})
    assert run.summary["ranks"] == 1
    assert "Model:" in ipf.call("check", CONFIGS / "nile.toml", environment=environment).out
    assert "done" in ipf.call("status", run.folder, environment=environment).out


def test_the_shell_of_an_interactive_step_is_not_taken_for_its_tasks(ipf):
    environment = {**NO_MPI, **STEP, "SLURM_STEP_NUM_TASKS": "4", "PMIX_RANK": "0", "SLURM_PTY_PORT": "4000"}
    in_terminal = "import os, pty, sys; sys.exit(os.waitstatus_to_exitcode(pty.spawn(sys.argv[1:])))"
    check = (BUILD / "ipf", "check", CONFIGS / "nile.toml")
    assert "1 rank(s)" in ipf.call("-c", in_terminal, *check, program=sys.executable, environment=environment).out
    task = ipf.start(*check[1:], environment=environment, start_new_session=True)
    assert "Model:" not in task.communicate()[0]
