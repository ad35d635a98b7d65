"""Stores on a real S3 server."""

import shutil
import subprocess
import traceback

import pytest
from support.s3 import KEY, SECRET, Server
from support.studies import COVSEL, SLOW, SMALL, assert_same_results, covsel, run, wait_until, write

import covsel_dist
from covsel_dist import CovselError
from covsel_dist.store.location import locate


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    if not shutil.which("weed"):
        pytest.skip("SeaweedFS is not installed")
    server = Server(tmp_path_factory.mktemp("s3"))
    try:
        server.start()
        yield server
    finally:
        server.stop()


@pytest.fixture
def server(running, monkeypatch, tmp_path):
    for name, value in running.environment.items():
        monkeypatch.setenv(name, value)
    monkeypatch.chdir(tmp_path)
    return running


def finished(url):
    try:
        return covsel_dist.status(url)["finished"].sum()
    except CovselError:
        return 0


def test_every_command_takes_a_url(server, clean, tmp_path):
    url, local = "s3://studies/a folder/é #1.zarr", covsel_dist.open_results(clean)
    assert_same_results(local, run(write(tmp_path), url))
    assert covsel_dist.status(url).equals(covsel_dist.status(clean))
    summary = covsel("summary", url).stdout
    assert summary == covsel("summary", str(clean)).stdout
    assert covsel_dist.summarize(clean, "selection", format="text") in summary
    covsel_dist.report(url, "report.html")
    assert "slope=2-60" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert covsel_dist.replay(url, "slope=1-60", 3).disagreements == []
    assert_same_results(local, covsel_dist.merge(url, "copy.zarr", progress=False))

    stored = server.contents("a folder/")
    assert not [x for x in stored.values() if SECRET.encode() in x or KEY.encode() in x]
    assert not [key for key in stored if "lease" in key]
    assert sorted(x.name for x in tmp_path.iterdir()) == ["copy.zarr", "report.html", "study.toml"]
    assert {ip.removeprefix("::ffff:") for ip in server.addresses()} == {"127.0.0.1"}


def test_parts_merge_by_a_glob(server, clean, tmp_path):
    for k in (1, 2):
        run(write(tmp_path), f"s3://studies/parts/{k}.zarr", part=(k, 2))
    merged = covsel_dist.merge("s3://studies/parts/*.zarr", "s3://studies/all", progress=False)
    assert_same_results(covsel_dist.open_results(clean), merged)


def test_a_kill_a_second_writer_and_an_outage_lose_nothing(server, tmp_path):
    write(tmp_path, SLOW, "mine.py")
    url = "s3://studies/rough.zarr"
    study = write(
        tmp_path, SMALL.replace('estimators = ["ipw"]', 'estimators.mean = "mine.py:mean"')
    )
    (tmp_path / "slowly").touch()  # so that no machine finishes before the trouble is over
    command = [*COVSEL, "run", study, "--store", url, "--replicates=300", "--workers=1", "--quiet"]
    with subprocess.Popen(command) as first:
        try:
            wait_until(lambda: finished(url))
            with pytest.raises(CovselError, match=rf"Another run.*process {first.pid} on"):
                run(study, url, replicates=300)
        finally:
            first.kill()
    before = finished(url)
    assert 0 < before < 600
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as second:
        try:
            wait_until(lambda: finished(url) > before)
            server.stop()
            said = second.stderr.readline()
            server.start()
            (tmp_path / "slowly").unlink()
            said += second.communicate(timeout=200)[1]
        finally:
            second.kill()
    assert second.returncode == 0, said
    assert "is out of reach" in said
    assert "gone quiet" not in said  # the killed run was on this machine
    assert_same_results(run(study, "local.zarr", replicates=300), covsel_dist.open_results(url))


@pytest.mark.parametrize(
    ("url", "changes", "cause"),
    [
        ("s3://studies/none", {}, "There is no store at s3://studies/none"),
        ("s3://absent/x", {}, "there is no such bucket"),
        ("s3://studies/x", {"AWS_SECRET_ACCESS_KEY": SECRET + "!"}, "secret key is wrong"),
        ("s3://studies/x", {"AWS_ACCESS_KEY_ID": KEY + "2"}, "does not know the key"),
        ("s3://studies/x", {"AWS_ACCESS_KEY_ID": KEY + "\n2"}, "Cannot read the store"),
        ("s3://studies/x", {"AWS_ENDPOINT_URL": "http://127.0.0.1:1"}, "does not answer"),
        ("s3://studies/x", {"AWS_ENDPOINT_URL": SECRET}, "settings for S3 cannot be used"),
        (f"s3://{KEY}:{SECRET}@studies/x", {}, "names only a bucket and a path"),
        (f"s3://{KEY}:a/{SECRET}@studies/x", {}, "names only a bucket and a path"),
        (f"s3://studies/x?X-Amz-Credential={KEY}", {}, "names only a bucket and a path"),
        ("s3://", {}, "s3://BUCKET/PATH"),
    ],
)
def test_a_refusal_names_its_cause_and_no_credential(server, monkeypatch, url, changes, cause):
    for name, value in changes.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(CovselError, match=cause) as refusal:
        covsel_dist.status(url)
    shown = "".join(traceback.format_exception(refusal.value))
    assert SECRET not in shown
    assert KEY not in shown


def test_other_objects_are_left_alone(server, tmp_path):
    server.client.put_object(Bucket="studies", Key="thesis/draft.tex", Body=b"x")
    with pytest.raises(CovselError, match="not a covsel-dist store"):
        run(write(tmp_path), "s3://studies/thesis")
    assert server.contents("thesis") == {"thesis/draft.tex": b"x"}
    assert not locate("s3://studies/thes").exists()
