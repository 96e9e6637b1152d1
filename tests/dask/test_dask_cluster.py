"""Fits on a real cluster of worker processes, one of which is killed."""

import os
import pickle
import signal
import time

import dask
import dask.dataframe as dd
import pandas as pd
import psutil
import pytest
from dask_cases import close, local_cluster, outcome, quick_processes, same_fit, table
from helpers import ROOT

import glmkit as gk

DATA = table(200_000)
FEW = DATA[::200]
FORMULA = "answer ~ scale(x) + poly(z, 2) + g + size"


@pytest.fixture(scope="module")
def client():
    quick_processes()
    method = {"distributed.worker.multiprocessing-method": "forkserver"}
    with dask.config.set(method), local_cluster(2) as client:
        yield client


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("parquet")
    for number in range(5):
        DATA[number * 40_000 :][:40_000].to_parquet(path / f"{number}.parquet", index=True)
    return path


@pytest.fixture(scope="module")
def small_folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("parquet")
    dd.from_pandas(FEW, npartitions=3).to_parquet(path)
    return path


@pytest.fixture(scope="module")
def expected():
    return gk.glm(FORMULA, DATA, "binomial")


def test_the_cluster_is_private_and_has_no_dashboard(client):
    processes = [psutil.Process(pid) for pid in (os.getpid(), *client.run(os.getpid).values())]
    sockets = [socket for process in processes for socket in process.net_connections()]
    assert {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
    scheduler = client.cluster.scheduler
    assert "dashboard" not in scheduler.services
    assert scheduler.http_server.port not in {s.laddr.port for s in sockets}


def test_a_fit_and_its_inference(client, folder, expected):
    data = dd.read_parquet(folder)
    fit = gk.glm(FORMULA, data, "binomial")
    same_fit(fit, expected)
    close(fit.with_vcov("HC3").se, expected.with_vcov("HC3").se)
    close(fit.predict(data).compute(), expected.predict(DATA))
    close(pickle.loads(pickle.dumps(fit)).residuals().compute(), expected.residuals())

    def rows_held(dask_worker):
        values = list(dask_worker.data.values())
        return max((value.count for value in values if hasattr(value, "block")), default=0)

    assert max(client.run(rows_held).values()) == 50_000  # The sample, and no more.


def test_the_manuals_example(client, small_folder, capsys):
    page = (ROOT / "docs" / "dask.md").read_text(encoding="utf-8")
    source = page.partition("```python\n")[2].partition("```")[0]
    exec(source, {"address": client.scheduler.address, "folder": small_folder})
    due = gk.glm("hit ~ x + g", FEW, "binomial").with_vcov(cluster="firm")
    assert capsys.readouterr().out == f"{due.summary()}\n"


def test_persisted_data_the_callers_function_and_errors(client, small_folder):
    def halved(values):
        return values / 2

    data = dd.read_parquet(small_folder).persist()
    same_fit(gk.lm("y ~ halved(z) + g", data), gk.lm("y ~ halved(z) + g", FEW))
    for formula in ["y ~ I(1 / (g != 'b'))", "y ~ log(g)"]:
        error, due = (outcome(gk.lm, formula, frame)[0] for frame in (data, FEW))
        assert isinstance(error, gk.DataError)
        assert str(error) == str(due)


def test_a_worker_is_killed_in_the_middle_of_a_fit(client, folder, expected, tmp_path):
    log = tmp_path / "readers"

    def read(path):
        if path.name == "2.parquet":
            with log.open("a") as file:
                print(os.getpid(), file=file)
            if len(log.read_text().split()) == 6:  # The second iteration.
                os.kill(os.getpid(), signal.SIGKILL)
        return pd.read_parquet(path)

    data = dd.from_map(read, sorted(folder.iterdir()), meta=DATA[:0], enforce_metadata=False)
    same_fit(gk.glm(FORMULA, data, "binomial"), expected)
    readers = log.read_text().split()
    assert len(readers) > 6
    assert int(readers[5]) not in client.run(os.getpid).values()


def test_the_sample_is_drawn_again_if_its_worker_is_lost(client, folder):
    client.wait_for_workers(2, timeout=60)
    fit = gk.lm("y ~ x + g", dd.read_parquet(folder))
    sample = fit._fitted.data.rows.thinned(len(DATA) // 4)
    before = sample.whole("A test").y
    holders = list(client.who_has([sample.future])[sample.future.key])
    for pid in client.run(os.getpid, workers=holders).values():
        os.kill(pid, signal.SIGKILL)
    deadline = time.monotonic() + 60
    while set(holders) & set(client.nthreads()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    close(fit._fitted.data.rows.thinned(len(DATA) // 4).whole("A test").y, before)
