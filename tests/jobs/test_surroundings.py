"""The limits that a process inherits, and hints that are to be typed."""

import resource
import shlex

import pytest


@pytest.mark.parametrize("limit", [resource.RLIMIT_AS, resource.RLIMIT_DATA])
def test_the_memory_check_heeds_ulimit(ipf, limit):
    config = ipf.problem("state.x = {size = 50, initial = 'normal(0, 1)'}", "time\n1\n")

    def call(particles, expect):
        arguments = ipf.arguments(config, out=f"out{particles}", method="bootstrap", particles=particles)
        return ipf.call(*arguments, expect=expect, preexec_fn=lambda: resource.setrlimit(limit, (2**30, 2**30)))

    assert "`ulimit -v` or `-d` leaves" in call(4_000_000, expect=2).err
    call(100, expect=0)


@pytest.mark.parametrize(("name", "word"), [("a b's $HOME", "a b's $HOME"), ("-x", "./-x"), ("plain/out", "plain/out")])
def test_the_hint_to_plot_can_be_typed(ipf, name, word):
    config = ipf.problem("state.x.initial = 0", "time\n1\n")
    hint = ipf.call("run", config, f"--out={name}").out.split("draw them with: ")[1]
    assert shlex.split(hint) == ["ipf", "plot", word]
    assert ("'" in hint) == (" " in name)
