import resource

import pytest

GOOD = """[time]
start = 0
step = 1
[parameters]
sigma = 1
[define]
rate = "0.1 * sigma"
[state.x]
initial = 0
drift = "-rate * x"
noise = "sigma"
[observe.y]
distribution = "normal(x, 1)"
[data]
file = "data.csv"
"""

FAULTS = [
    ("initial = 0", "intial = 0", "problem.toml:9: state.x.intial: unknown key 'intial'; did you mean 'initial'?"),
    ("[data]", "[dta]", "problem.toml:14: dta: unknown key 'dta'; did you mean 'data'?"),
    (
        "-rate * x",
        "-rat * x",
        "problem.toml:10: state.x.drift: in '-rat * x': undefined name 'rat'; did you mean 'rate'?",
    ),
    (
        "normal(x, 1)",
        "normal(x, sigm)",
        "problem.toml:13: observe.y.distribution: in 'normal(x, sigm)': undefined name 'sigm'",
    ),
    ('"0.1 * sigma"', '"a"\na = "rate"', "circular definition: rate -> a -> rate"),
    ("[define]", '[define]\nunused = "oops"', "problem.toml:7: define.unused: in 'oops': undefined name"),
    ("[define]", '[define]\nunused = "unused + 1"', "circular definition: unused -> unused"),
    ("[define]", '[define]\nx = "1"', "'x' is declared twice"),
    ('drift = "-rate * x"', 'next = "next(x)"', "circular definition: the new value of 'x'"),
    ("sigma = 1", "sigma = -1", "problem.toml:11: state.x.noise: in 'sigma': the noise is negative (-1)"),
    ("normal(x, 1)", "normal(x^2, 0)", "sd is 0; it must be positive"),
    ("normal(x, 1)", "norml(x, 1)", "did you mean 'normal'?"),
    ("normal(x, 1)", "normal(x)", "write normal(mean, sd)"),
    ("normal(x, 1)", "poisson(x)", "data.csv:2: y is 0.5, but a count must be a whole number"),
    ("normal(x, 1)", "normal(x, err)", "data.csv:3: for y, sd is -1"),
    ("[observe.y]", '[observe.z]\nvalue = "log(err)"', "data.csv:3: z = log(err) is nan"),
    ("[observe.y]", "[observe.z]", "problem.toml:12: observe.z: "),
    ("[observe.y]", "[observe.note]", "data.csv:3: 'l.5' in column 'note' is not a readable number"),
    ("data.csv", "absent.csv", "problem.toml:15: data.file: cannot read the file"),
    ("step = 1", "step = 0", "problem.toml:3: time.step: expected a positive number"),
    ("step = 1", "step = 1e-9", "steps after the one before, and the limit is"),
    ("step = 1", "step = 1,5", "problem.toml:3: 'step = 1,5' is not valid TOML"),
    ("start = 0", "start = 2001-01-01", "time.unit: this is missing"),
    ('drift = "-rate * x"', 'drift = "x"\nnext = "x"', "either a drift or a next"),
    ('noise = "sigma"', "min = 1\nmax = 0", "max - min is negative"),
    ('noise = "sigma"', "size = 30000000", "from 1 to 20000000"),
    (
        "sigma = 1",
        "sigma = 1\nk = [1, 2]\n[state.u]\nsize = 3\ninitial = 'normal(k[i], 1)'",
        "'k' has 2 elements, but 3 are needed",
    ),
    (
        "[data]",
        "[state]\nu = {size = 3, initial = 0}\nv = {size = 4, initial = 0, drift = 'u'}\n[data]",
        "'u' has 3 elements, but 4",
    ),
    ("[data]", "[filter]\nparticles = 2.5\n[data]", "expected a whole number"),
    ("[data]", '[filter]\nmap = "liner"\n[data]', "did you mean 'linear'?"),
    ("[data]", "[simulate]\nparameters.sigm = 1\n[data]", "did you mean 'sigma'?"),
    ("[data]", "[fit]\nsigm = [0, 1]\n[data]", "did you mean 'sigma'?"),
    ("[data]", "[bridge]\nuntil = 3\nend = {x = 0, z = 1}\n[data]", "'z' is not a state"),
    ("[data]", '[checkpoint]\nevery = "soon"\n[data]', 'a time such as "15m"'),
    ("[data]", "[state.y_predicted]\ninitial = 0\n[data]", "would both be named 'y_predicted_sd'"),
    ("[data]", "a." * 100000 + "a = 1\n[data]", "nested more than 200"),
]


def faulty(ipf, old, new):
    assert old in GOOD
    ipf.write("data.csv", "time,y,err,note\n1,0.5,1,2\n2,1,-1,l.5\n")
    return ipf.write("problem.toml", GOOD.replace(old, new))


@pytest.mark.parametrize(("old", "new", "message"), FAULTS, ids=[fault[2][-30:] for fault in FAULTS])
def test_a_fault_gets_one_clear_message_and_leaves_nothing(ipf, old, new, message):
    assert message in ipf.refusal(faulty(ipf, old, new), out="out")
    assert not (ipf.folder / "out").exists()


@pytest.mark.parametrize("fault", [0, 9, 17, 18])
def test_the_same_on_several_ranks(ipf, fault):
    old, new, message = FAULTS[fault]
    assert message in ipf.refusal(faulty(ipf, old, new), ranks=3)


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--set=filter.particels=3", "--set: filter.particels: unknown key 'particels'; did you mean 'particles'?"),
        ("--set=filter", "key.path=value"),
        ("--set=time.step.x=1", "has no keys under it"),
        ("--until=soon", "--until: 'soon' is not a time"),
        ("--walltime=55", "--walltime: '55' is not a duration"),
        ("--frobnicate", "--frobnicate"),
    ],
)
def test_a_bad_flag_is_refused(ipf, flag, message):
    assert message in ipf.refusal("nile", flag)


def test_earlier_results_are_replaced_only_when_told(ipf):
    first = ipf.run("nile", method="implicit", out="out").bytes
    assert "--overwrite" in ipf.refusal("nile", out="out", seed=2, ranks=2)
    assert (ipf.folder / "out/estimates.csv").read_bytes() == first
    assert ipf.run("nile", "--overwrite", method="implicit", out="out", seed=2).bytes != first


def test_resume_does_not_replace_another_commands_results(ipf):
    ipf.run("transition", command="bridge", particles=10, out="out")
    assert "--resume" not in ipf.refusal("nile", "--resume", out="out")


def test_likely_slips_are_warned_of(ipf):
    body = """
        parameters.wether = 2
        forcing.wind = {}
        state.y = {initial = 0, drift = 'wind'}
        observe.a = {value = 'log(raw)', distribution = 'normal(y, 1)'}
        observe.b = {value = 'raw', distribution = 'normal(Y, 1)'}
    """
    config = ipf.problem(body, "time,a,y,raw,wind\n0,1,1,1,-999\n")
    for said in (ipf.run(config).warnings, ipf.call("check", config).out):
        for part in (
            "wether: nothing uses",
            "-999 in column 'wind'",
            "observe.a.value: this is not used",
            "b.distribution: it uses no state",
        ):
            assert part in said
    assert "is needed from 0 to 5" in ipf.call("check", config, "--set=forecast.count=5", expect=2).err


def test_an_unwritable_folder_is_found_at_the_start(ipf):
    ipf.write("file", "")
    assert "cannot write in the folder" in ipf.refusal("nile", out="file/out", ranks=2)


def test_a_model_with_too_many_operations_is_refused_before_it_is_built(ipf):
    process = ipf.call(
        *ipf.arguments(
            "lorenz96", method="implicit", always_steer="true", sets={"state.x.size": 10**6, "observe.y.stride": 10**6}
        ),
        expect=2,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (200_000_000,) * 2),
    )
    assert "million operations, and the limit is 40 million" in process.err
