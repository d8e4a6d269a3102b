import sys
import textwrap

import matplotlib
import pytest
from program import BUILD, CONFIGS, ROOT

matplotlib.use("agg")


@pytest.fixture
def cli(ipf):
    """The command line, under a name that leaves `ipf` to the module."""
    return ipf


@pytest.fixture
def script(ipf):
    """Starts Python on a text, with the module imported."""

    def start(text, ranks=1, prelude="import ipf"):
        path = ipf.write("script.py", f"CONFIGS = {str(CONFIGS)!r}\n{prelude}\n{textwrap.dedent(text)}")
        paths = f"{BUILD / 'python'}:{ROOT / 'tests/support'}"
        return ipf.start(path, ranks=ranks, program=sys.executable, environment={"PYTHONPATH": paths})

    return start
