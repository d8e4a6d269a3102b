"""What grows with a run is appended: the journal, and the files that are published during it."""

import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
from program import Result, wait_until

BODY = """
state.x = {size = 2, initial = 'normal(0, 1)', noise = 1}
observe.y.distribution = 'normal(x[0] + x[1], 1)'
filter = {method = 'implicit', particles = 20, refresh = 'off'}
"""


def rows(first, end, copies=1):
    return "time,y\n" + "".join(f"{k},{k % 7 + copy}\n" for k in range(first, end) for copy in range(copies))


def bytes_written(process):
    return int(Path(f"/proc/{process.pid}/io").read_text().split("wchar:")[1].split()[0])


class Service(Result):
    def __init__(self, ipf, config, ranks=1):
        flags = ("--inbox=inbox", "--settle=0s")
        super().__init__(
            ipf.folder / "out", ipf.start(*ipf.arguments(config, command="serve", flags=flags), ranks=ranks)
        )
        self.ipf = ipf

    def feed(self, first, end, copies=1):
        self.ipf.write("inbox/.new", rows(first, end, copies)).rename(self.ipf.folder / f"inbox/{first}.csv")
        wait_until((self.ipf.folder / f"inbox/done/{first}.csv").exists)


def test_a_checkpoint_and_a_publish_write_no_more_as_the_run_ages(ipf):
    service = Service(ipf, ipf.problem(BODY))
    written = []
    for first, age in ((1, 2000), (2010, 20000)):
        service.feed(first, age)
        for time in range(age, age + 10):
            if time == age + 3:
                before = bytes_written(service.process)
            service.feed(time, time + 1)
        written.append(bytes_written(service.process) - before)
    assert max(written) < 7 * 100_000 < (service.folder / "result.h5").stat().st_size / 5


@pytest.mark.parametrize("ranks", [1, 2])
def test_each_publish_equals_a_run_that_ends_there(ipf, ranks):
    body = BODY + "smoother.lag = 3\nforecast.count = 2\noutput.particles = true"
    service = Service(ipf, ipf.problem(body), ranks)
    pieces = [
        (1, 3, 1),
        (3, 4, 1),
        (4, 70, 1),
        (70, 72, 2),
        (72, 75, 1),
        (75, 1100, 3),
        (1100, 1101, 1),
        (1101, 1103, 2),
        (1103, 1104, 1),
    ]
    config = ipf.problem(body, "time,y\n" + "".join(rows(*piece).removeprefix("time,y\n") for piece in pieces))
    for piece in pieces:
        service.feed(*piece)
        ended = ipf.run(config, f"--until={piece[1] - 1}")
        service.assert_same_as(ended)
    for engine in ("netcdf4", "h5netcdf"):
        with (
            xarray.open_dataset(service.folder / "result.h5", engine=engine) as live,
            xarray.open_dataset(ended.folder / "result.h5", engine=engine) as whole,
        ):
            xarray.testing.assert_identical(live, whole)


def test_a_copy_that_someone_holds_or_has_linked_or_changed_is_left_alone(ipf):
    service = Service(ipf, ipf.problem(BODY))
    service.feed(1, 3)
    with (
        open(service.folder / "estimates.csv", "rb") as table,
        h5py.File(service.folder / "result.h5", locking=False) as result,
    ):
        text = service.bytes
        service.feed(3, 4)
        os.link(service.folder / "result.h5", ipf.folder / "backup.h5")
        backup = (ipf.folder / "backup.h5").read_bytes()
        service.feed(4, 5)
        (service.folder / "estimates.csv").write_text("edited\n")
        (service.folder / "result.h5").unlink()
        for time in range(5, 9):
            service.feed(time, time + 1)
            service.assert_same_as(ipf.run(ipf.problem(BODY, rows(1, time + 1))))
        assert (table.read(), len(result["x_mean"]), (ipf.folder / "backup.h5").read_bytes()) == (text, 2, backup)


@pytest.fixture
def halfway(ipf):
    config = ipf.problem(BODY + "checkpoint.every = 300\nsmoother.lag = 2", rows(1, 1500))
    return config, ipf.run(config, "--until=1190", out="out"), ipf.run(config)


def flip(path, place):
    content = bytearray(path.read_bytes())
    content[place] ^= 4
    path.write_bytes(content)


@pytest.mark.parametrize("name", ["journal", "journal.copy"])
def test_either_copy_of_the_journal_mends_the_other(ipf, halfway, name):
    config, stopped, whole = halfway
    harms = [
        Path.unlink,
        lambda path: os.truncate(path, 5000),
        *(lambda path, at=at: flip(path, at) for at in (3, 16, 70000, -1)),
    ]
    for k, harm in enumerate(harms):
        shutil.copytree(stopped.folder / "checkpoints", ipf.folder / f"copy{k}/checkpoints")
        harm(ipf.folder / f"copy{k}/checkpoints" / name)
        run = ipf.run(config, "--resume", out=f"copy{k}", ranks=1 + k % 2)
        run.assert_same_as(whole)
        assert f"{name} was damaged or missing" in run.warnings
        assert (run.folder / "checkpoints/journal").read_bytes() == (
            run.folder / "checkpoints/journal.copy"
        ).read_bytes()


def test_harm_to_both_copies_goes_back_a_checkpoint_or_is_refused(ipf, halfway):
    config, stopped, whole = halfway
    journals = sorted((stopped.folder / "checkpoints").glob("journal*"))
    extents = [h5py.File(path).attrs["journal"][0] for path in stopped.checkpoints]
    assert 0 < extents[0] < extents[1]
    for path in journals:
        flip(path, 100)
    assert "both copies of its journal" in ipf.refusal(config, "--resume", out="out")
    for path in journals:
        flip(path, 100)
        flip(path, -1)
    run = ipf.run(config, "--resume", out="out")
    run.assert_same_as(whole)
    assert "going on from 0000000900.h5" in run.warnings
    for path in journals:
        path.unlink()
    assert "journal is missing" in ipf.run(config, "--resume", out="out", expect=1).process.err


def test_a_run_leaves_no_hidden_copy_and_overwriting_leaves_no_journal(ipf, halfway):
    config, stopped, _ = halfway
    assert [path.name for path in stopped.folder.rglob(".*")] == [".lock"]
    ipf.run(config, "--overwrite", "--until=5", out="out")
    assert [path.name for path in (stopped.folder / "checkpoints").iterdir()] == ["0000000005.h5"]


def test_a_long_fit_resumes_from_its_journal(ipf):
    body = """parameters.s = 1
        state.x = {initial = 0, noise = 1}
        observe.y.distribution = 'normal(x, s)'
        fit = {s = [0.1, 9], method = 'metropolis', iterations = 2500}
        checkpoint.every = 3000"""
    config = ipf.problem(body, rows(1, 6))
    whole = ipf.run(config, command="fit", out="out")
    trace = (whole.folder / "trace.csv").read_bytes()
    assert (whole.folder / "checkpoints/journal").exists()
    assert max(path.stat().st_size for path in whole.checkpoints) < 80_000
    whole.checkpoints[-1].unlink()
    resumed = ipf.run(config, "--resume", command="fit", out="out", ranks=2)
    assert "resumed after 900" in resumed.process.err
    assert (resumed.folder / "trace.csv").read_bytes() == trace


def test_many_named_states_keep_their_dimensions(ipf):
    states = "".join(f"state.s{k} = {{initial = {k}}}\n" for k in range(1500))
    run = ipf.run(ipf.problem(states, "time\n1\n2\n"), method="bootstrap", particles=2)
    with h5py.File(run.folder / "result.h5") as file:
        assert len(file["time"].attrs["REFERENCE_LIST"]) == len(file) - 1
        assert h5py.h5ds.is_attached(file["s1499_mean"].id, file["time"].id, 0)
        np.testing.assert_array_equal(file["s1499_mean"].dims[0][0], [1, 2])
