"""Runs on a stand-in for NFS, which network_disk.c describes."""

import h5py
import pytest
from program import BUILD, CONFIGS, Result, wait_until

HEADER, *ROWS = (CONFIGS / "data/nile.csv").read_text().splitlines(keepends=True)
WALK = "state.x = {initial = 0, noise = 1}\nobserve.y.distribution = 'normal(x, 1)'\noutput.particles = true"
MANY_ROWS = "time,y\n" + "".join(f"{k},{k % 5}\n" for k in range(1, 901))


def network(**variables):
    return {"LD_PRELOAD": str(BUILD / "libnetwork_disk.so"), **variables}


def test_a_service_takes_files_without_leases_and_spares_a_readers_copy(ipf):
    arguments = ipf.arguments("nile", command="serve", flags=("--inbox=inbox", "--settle=0.1s", "--until=1876"))
    process = ipf.start(*arguments, environment=network(NO_LEASES="1"))

    def deliver(k):
        ipf.write(f"inbox/{k}.csv", HEADER + ROWS[k])
        wait_until((ipf.folder / f"inbox/done/{k}.csv").exists)

    deliver(0)
    with h5py.File(ipf.folder / "out/result.h5") as reader:
        for k in range(1, 6):
            deliver(k)
        assert len(reader["level_mean"]) == 1
    ipf.finish(process)
    Result(ipf.folder / "out").assert_same_as(ipf.run("nile", "--until=1876"))


@pytest.mark.parametrize("part", [".estimates.csv.", ".summary.json.", ".result.h5.", ".0000000900.h5.", ".probe."])
def test_a_loss_that_shows_at_close_replaces_nothing(ipf, part):
    config = ipf.problem(WALK, MANY_ROWS)
    before = ipf.run(config, "--until=400", out="out")
    kept = {path: path.read_bytes() for path in before.folder.iterdir() if f".{path.name}." == part}
    failed = ipf.run(
        config, "--resume", out="out", expect=2 if "probe" in part else 1, environment=network(LOST_AT_CLOSE=part)
    )
    assert failed.process.err.count("Disk quota exceeded") == 1
    assert all(path.read_bytes() == content for path, content in kept.items())
    assert "summary" in part or "probe" in part or failed.summary["status"] == "failed"
    ipf.run(config, "--resume", out="out").assert_same_as(ipf.run(config))


def test_a_journal_that_is_lost_at_close_is_mended_from_its_twin(ipf):
    config = ipf.problem(WALK, MANY_ROWS)
    ipf.run(config, "--until=400", out="out")
    failed = ipf.run(
        config, "--resume", out="out", expect=1, environment=network(LOST_AT_CLOSE="/checkpoints/journal.copy")
    )
    assert "Disk quota exceeded" in failed.process.err
    ipf.run(config, "--resume", out="out").assert_same_as(ipf.run(config))


@pytest.mark.parametrize(
    ("part", "rank"), [("0400.h5", "0"), ("0400.h5", "1"), ("/checkpoints/00", "1"), ("/checkpoints/journal", "0")]
)
def test_a_checkpoint_that_cannot_be_opened_is_not_called_damaged(ipf, part, rank):
    config = ipf.problem(WALK + "\ncheckpoint.every = 150", MANY_ROWS)
    folder = ipf.run(config, "--until=400", out="out").folder / "checkpoints"
    before = {path: path.read_bytes() for path in folder.iterdir()}
    environment = network(UNREADABLE=part, UNREADABLE_RANK=rank)
    message = ipf.run(config, "--resume", out="out", ranks=2, expect=1, environment=environment).process.err
    assert "Stale file handle; it may well be whole" in message
    assert "damaged" not in message.replace(str(ipf.folder), "") and "--overwrite" not in message
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
