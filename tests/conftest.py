import os
import tempfile
from pathlib import Path

import pytest
from program import Ipf


@pytest.fixture
def ipf(tmp_path):
    with tempfile.TemporaryDirectory() as temporary:
        runner = Ipf(tmp_path, temporary)
        yield runner
        runner.end_all()


@pytest.fixture
def data():
    if not os.environ.get("IPF_TEST_DATA"):
        pytest.skip("needs data that we may not ship; set IPF_TEST_DATA to the folder that holds it")
    return Path(os.environ["IPF_TEST_DATA"])
