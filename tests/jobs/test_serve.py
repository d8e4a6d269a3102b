import contextlib
import gzip
import json
import shutil
import signal
import time

import h5py
import pytest
from program import CONFIGS, Result, kill, ranks_of, wait_until

HEADER, *ROWS = (CONFIGS / "data/nile.csv").read_text().splitlines(keepends=True)
SETTINGS = {"method": "implicit", "particles": 200, "sets": {"smoother.lag": 2}}


@pytest.fixture
def service(ipf):
    class Service(Result):
        inbox = ipf.folder / "inbox"

        def start(self, *flags, ranks=1):
            self.process = ipf.start(
                *ipf.arguments("nile", command="serve", flags=("--inbox=inbox", "--settle=0.2s", *flags), **SETTINGS),
                ranks=ranks,
            )
            wait_until(
                lambda: (self.folder / "summary.json").exists() and self.summary["pid"] in ranks_of(self.process)
            )

        def deliver(self, name, first, end):
            return ipf.write(f"inbox/{name}", HEADER + "".join(ROWS[first:end]))

        def wait_for(self, name):
            wait_until((self.inbox / name).exists)

        def kill(self):
            kill(ranks_of(self.process))
            self.process.communicate()

        def status(self):
            return json.loads(ipf.call("status", "out", "--json").out)

    return Service(ipf.folder / "out")


def test_pieces_in_any_order_with_kills_between_equal_the_unbroken_run(ipf, service):
    service.deliver("a.csv", 10, 30)
    service.deliver("b.csv", 0, 10)
    service.start(ranks=2)
    service.wait_for("done/a.csv")
    with h5py.File(service.folder / "result.h5") as reader:
        service.deliver("c.csv", 30, 31)
        service.wait_for("done/c.csv")
        assert (len(reader["time"]), len(service["time"])) == (30, 31)
    assert (service.status()["alive"], service.status()["last_time"]) == (True, "1901")
    assert "in use by another live run" in ipf.refusal("nile", "--resume", out="out", **SETTINGS)
    service.kill()
    assert "killed while running" in ipf.call("status", "out").out

    shutil.move(service.inbox / "done/c.csv", service.inbox)  # as if the kill had come just before the move
    service.deliver("d.csv", 31, 100)
    service.start("--until=1970", ranks=3)
    ipf.finish(service.process)
    service.assert_same_as(ipf.run("nile", **SETTINGS))
    assert not (service.inbox / "rejected").exists()


def test_a_backlog_goes_in_order_of_time_and_a_name_may_be_used_again(ipf, service):
    for k in range(60):
        service.deliver(f"{(k * 37) % 60}.csv", k, k + 1)
    service.start("--until=1936")
    for k in range(60, 66):
        service.deliver("latest.csv", k, k + 1)
        service.wait_for("done/latest.csv" + (f".{k - 59}" if k > 60 else ""))
    ipf.finish(service.process)
    service.assert_same_as(ipf.run("nile", "--until=1936", **SETTINGS))


def test_a_service_does_not_start_over_on_results_that_have_lost_their_checkpoints(ipf):
    run = ipf.run("nile", out="out")
    before = run.bytes
    run.checkpoints[0].unlink()
    assert "no checkpoint" in ipf.refusal("nile", "--inbox=inbox", command="serve", out="out")
    assert run.bytes == before


def test_a_service_that_falls_back_to_its_first_checkpoint_takes_its_files_again(ipf, service):
    service.deliver("a.csv", 0, 10)
    for _ in range(2):
        ipf.run("nile", "--inbox=inbox", "--settle=0", "--until=1880", command="serve", out="out", **SETTINGS)
        service.assert_same_as(ipf.run("nile", "--until=1880", **SETTINGS))
        service.checkpoints[-1].write_bytes(b"")


def test_bad_late_and_deadly_files_are_set_aside_with_their_reasons(ipf, service):
    service.start(ranks=2)
    service.deliver("good.csv", 0, 50)
    service.wait_for("done/good.csv")
    for name, rows, reason in (
        ("late", "1920,5\n1921,6\n", "this row is late"),
        ("bad", "1921,many\n", "bad.csv:2: 'many'"),
        ("deadly", "1921,900\n1922,1e200\n", "weight zero at time 1922"),
    ):
        ipf.write(f"inbox/{name}.csv", HEADER + rows)
        service.wait_for(f"rejected/{name}.csv")
        assert reason in (service.inbox / f"rejected/{name}.csv.reason").read_text()
    service.deliver("rest.csv", 50, 100)
    service.wait_for("done/rest.csv")
    service.process.send_signal(signal.SIGUSR1)
    ipf.finish(service.process, 75)
    service.assert_same_as(ipf.run("nile", **SETTINGS))
    assert service.warnings.count("set aside") == 3


def test_a_half_written_file_waits_and_holds_back_later_ones(ipf, service):
    service.start("--until=1970")
    text = HEADER + "".join(ROWS[:50])
    ipf.write("inbox/first.csv", text[:40])
    service.deliver("second.csv", 50, 100)
    service.deliver("third.csv.part", 0, 1)
    time.sleep(0.8)
    with open(service.inbox / "first.csv", "a") as file:
        file.write(text[40 : text.index("1900")])  # whole lines now, but still open
        file.flush()
        time.sleep(0.8)
        assert service.summary["times"] == 0
        file.write(text[text.index("1900") :])
    ipf.finish(service.process)
    service.assert_same_as(ipf.run("nile", **SETTINGS))


def test_a_file_cut_mid_number_holds_back_later_ones_and_any_name_can_be_rejected(ipf, service):
    ipf.write("inbox/a.csv", HEADER + ROWS[0] + "1872,1e")
    service.deliver("b.csv", 2, 100)
    ipf.write("inbox/" + "n" * 250, "nonsense\n")
    service.start("--until=1970")
    assert any("a.csv waits" in line for line in service.process.stderr)
    service.deliver("a.csv", 0, 2)
    ipf.finish(service.process)
    assert (service.summary["times"], len(list(service.inbox.glob("rejected/n*")))) == (100, 2)


def test_a_file_replaced_while_in_hand_is_not_lost(ipf, service):
    service.deliver("latest.csv", 0, 99)
    process = ipf.start(
        *ipf.arguments(
            "nile",
            command="serve",
            flags=("--inbox=inbox", "--settle=0s", "--until=1970"),
            method="implicit",
            particles=500000,
        )
    )
    wait_until((service.folder / "result.h5").exists)
    time.sleep(0.3)
    service.deliver(".next", 99, 100).rename(service.inbox / "latest.csv")
    ipf.finish(process)
    assert service.summary["times"] == 100


def test_files_lost_with_a_damaged_checkpoint_are_taken_again(ipf, service):
    service.deliver("a.csv", 0, 50)
    service.deliver("b.csv", 50, 100)
    service.start("--until=1970")
    ipf.finish(service.process)
    service.checkpoints[-1].write_bytes(b"broken")
    assert "is damaged" in ipf.call(*service.process.args[1:], "--set=filter.seed=2", expect=2).err
    ipf.call(*service.process.args[1:])
    service.assert_same_as(ipf.run("nile", **SETTINGS))


def test_a_change_of_permissions_does_not_unsettle_a_file(ipf, service):
    path = service.deliver("all.csv", 0, 100)
    service.start("--until=1970")

    def is_taken():
        with contextlib.suppress(FileNotFoundError):
            path.chmod(0o644)
        return not path.exists()

    wait_until(is_taken)
    ipf.finish(service.process)
    assert service.summary["times"] == 100


FORCED = """state.x = {initial = "normal(u, 1)", drift = "u", noise = 1}
observe.y.distribution = "normal(x, 5 + u)"
smoother.lag = 2
[forcing.u]
"""
FORCED_ROWS = ["0,1,0\n", "1,0,0\n", "2,3,0\n", "3,,3\n", "4,2,6\n", "5,1,7\n", "6,4,9\n"]


@pytest.mark.parametrize(
    ("keys", "settings", "rows_in_data_file"),
    [
        ("interpolation = 'hold'\n[forecast]\ncount = 2", {}, 0),
        ("interpolation = 'hold'", {"method": "implicit", "particles": 100}, 2),
        ("", {"method": "bootstrap", "particles": 100}, 0),
        ("", {}, 2),
    ],
)
def test_a_forcing_is_read_from_the_deliveries_also_across_restarts(ipf, keys, settings, rows_in_data_file):
    def rows(first, end):
        return "time,u,y\n" + "".join(FORCED_ROWS[first:end])

    def serve(until, ranks):
        flags = ("--inbox=inbox", "--settle=0", f"--until={until}")
        return ipf.run(config, *flags, command="serve", out="served", ranks=ranks, **settings)

    config = ipf.problem(FORCED + keys, rows(0, rows_in_data_file), step=0.5)
    if rows_in_data_file == 0:
        (ipf.folder / "data.csv").unlink()
    for name, first, end in (("c", 0, 2), ("b", 2, 5), ("a", 5, 7)):
        ipf.write(f"inbox/{name}.csv", rows(first, end))
    ipf.write("inbox/bad.csv", "time,u,y\n1.5,9,oops\n")  # its forcing must leave no trace
    serve(until=4, ranks=1)
    shutil.rmtree(ipf.folder / "inbox/done")
    served = serve(until=6, ranks=2)
    assert (ipf.folder / "inbox/rejected/bad.csv").exists()
    ipf.write("data.csv", rows(0, 7))
    served.assert_same_as(ipf.run(config, **settings))
    ipf.run(config, "--resume", out="served", **settings)


def test_a_delivery_without_a_forcings_column_is_warned_of(ipf):
    config = ipf.problem(FORCED + "interpolation = 'hold'", "time,u\n0,1\n")
    ipf.write("inbox/a.csv", "time,y\n1,0\n")
    served = ipf.run(config, "--inbox=inbox", "--settle=0", "--until=1", command="serve")
    assert "a.csv has no column for this, so its last value is held" in served.warnings


def test_a_packed_delivery_is_taken(ipf):
    config = ipf.problem(FORCED + "interpolation = 'hold'", "time,u\n0,1\n")
    (ipf.folder / "inbox").mkdir()
    (ipf.folder / "inbox/a.csv.gz").write_bytes(gzip.compress(b"time,y\n1,0.5\n"))
    served = ipf.run(config, "--inbox=inbox", "--settle=0", "--until=1", command="serve")
    assert list(served["y_observed"]) == [0.5]
