"""`muforge study` from end to end, on small simulated cohorts."""

import csv
import json
import shutil
import sys
from dataclasses import replace

import numpy as np
import pytest

import muforge
from muforge.cli.app import main
from muforge.errors import InputError
from muforge_train.studies import cells
from muforge_train.studies.design import SCHEMES
from support.cohorts import make_trials, write_trials

TRIALS = make_trials()
QUICK = {"model": "csp-lda", "jobs": 1}


@pytest.fixture(autouse=True)
def page(request, monkeypatch):
    """Drawing takes most of the time, so only the tests about the page do it."""
    if "page" not in request.node.name:
        monkeypatch.setattr("muforge.studies.command.write_page", lambda *_: None)


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_trials(TRIALS, tmp_path_factory.mktemp("study") / "data")


@pytest.fixture
def jobs(monkeypatch):
    """Record every training that is started in this process."""
    started, run_job = [], cells.run_job
    monkeypatch.setattr(cells, "run_job", lambda job: started.append(job) or run_job(job))
    return started


def read_csv(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def scores(result):
    return [(row["subject"], row["accuracy"], row["roc_auc"]) for row in result["results"]]


def run_command(monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", ["muforge", "study", *map(str, arguments)])
    monkeypatch.setattr("signal.signal", lambda *_: None)
    with pytest.raises(SystemExit) as ended:
        main()
    return ended.value.code


def test_all_six_schemes_give_tidy_rows_and_a_page(data, tmp_path):
    result = muforge.study(data, out=tmp_path, scheme="all", share=[0.5, 1], folds=2, **QUICK)
    rows = read_csv(tmp_path / "results.csv")
    sizes = {(r["scheme"], r["share"]): (r["train_trials"], r["test_trials"]) for r in rows}
    assert sizes == {
        ("within", ""): ("24", "24"),
        ("pooled", ""): ("72", "24"),
        ("cross", ""): ("96", "24"),
        ("dependent", "0.5"): ("108", "24"),
        ("dependent", "1"): ("120", "24"),
        ("finetune", "0.5"): ("12", "24"),
        ("finetune", "1"): ("24", "24"),
        ("kfold", ""): ("24", "24"),
    }
    assert len(rows) == 3 * 9
    assert all(entry["accuracy"] > 0.9 for entry in result["summary"])
    assert json.loads((tmp_path / "study.json").read_text()) == result
    page = (tmp_path / "study.html").read_text(encoding="utf-8")
    assert all(word in page for word in (*SCHEMES, "Calibration", "Wilcoxon", "t-SNE"))


def test_only_new_changed_or_damaged_cells_are_trained_again(data, tmp_path, jobs):
    data, out = shutil.copytree(data, tmp_path / "data"), tmp_path / "out"

    def trainings(**options):
        jobs.clear()
        return muforge.study(data, out=out, **QUICK | options), len(jobs)

    first, count = trainings()
    assert count == 3
    assert trainings() == (first, 0)
    assert trainings(subjects="sub-02")[1] == 0
    assert trainings(seeds=2)[1] == 3
    assert trainings(settings={"network.csp_pairs": 1})[1] == 3
    (out / "fits" / first["results"][0]["fit"] / "weights.safetensors").write_bytes(b"")
    (out / "fits" / first["results"][1]["fit"] / "result.json").write_text('{"files"')
    assert trainings()[1] == 2
    write_trials(make_trials(subjects=1, seed=9), data)
    assert trainings()[1] == 1


def test_an_interrupted_study_keeps_its_finished_cells(data, tmp_path, jobs, monkeypatch):
    run_job = cells.run_job

    def interrupt_the_third(job):
        if len(jobs) == 2:
            raise KeyboardInterrupt
        return run_job(job)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(cells, "run_job", interrupt_the_third)
        muforge.study(data, out=tmp_path, **QUICK)
    assert len(muforge.study(data, out=tmp_path, **QUICK)["results"]) == len(jobs) == 3


def test_test_trials_choose_and_teach_nothing(data, tmp_path):
    held = TRIALS.files == "sub-01_ses-2"
    noise = np.random.default_rng(1).normal(0, 30, TRIALS.signals.shape).astype(np.float32)
    altered = replace(
        TRIALS,
        signals=np.where(held[:, None, None], noise, TRIALS.signals),
        labels=np.where(held, 1 - TRIALS.labels, TRIALS.labels),
    )
    found = []
    for folder, out in (
        (data, tmp_path / "a"),
        (write_trials(altered, tmp_path / "d"), tmp_path / "b"),
    ):
        result = muforge.study(
            folder,
            out=out,
            model="sccnet",
            subjects="sub-01,sub-02",
            scheme="finetune",
            grid={"training.learning_rate": [1e-7, 2e-2]},
            epochs=3,
            jobs=1,
        )
        own = [row for row in result["results"] if row["subject"] == "sub-01"]
        weights = [(out / "fits" / row["fit"] / "weights.safetensors").read_bytes() for row in own]
        searched = [row for row in result["grid_results"] if row["subject"] == "sub-01"]
        found.append((weights, searched, [row["roc_auc"] for row in own]))
        assert {row["chosen"] for row in own} == {"training.learning_rate=0.02"}
    assert found[0][:2] == found[1][:2]
    assert found[0][2] != found[1][2]


def test_failed_cells_and_grid_points_lose_nothing_else_and_are_on_the_page(
    data, tmp_path, monkeypatch, capsys
):
    models = ("--model", "sccnet", "--model", "sccnet:network.temporal_s=30")
    grid = ("--grid", "network.pool_s=0.5,1,60", "--grid", "network.spatial_filters=2")
    status = run_command(
        monkeypatch, data, *models, *grid, "--epochs=1", "--jobs=1", "--out", tmp_path
    )
    assert status == 1
    assert "Every grid point failed" in capsys.readouterr().err
    rows = read_csv(tmp_path / "results.csv")
    assert [(bool(r["accuracy"]), bool(r["error"])) for r in rows] == [(1, 0)] * 3 + [(0, 1)] * 3
    assert sum(row["chosen"] == "True" for row in read_csv(tmp_path / "grid.csv")) == 3
    assert "3 of 6 cells failed" in (tmp_path / "study.html").read_text(encoding="utf-8")


def test_names_stay_text_in_the_csv_and_on_the_page(data, tmp_path):
    recipe = tmp_path / "=1+$a$.toml"
    recipe.write_text('model = "shnn"\n[training]\nepochs = 1')
    classes = {"0": "<script>", "1": "_$b$"}
    muforge.study(
        data, out=tmp_path / "out", recipe=recipe, scheme="pooled", classes=classes, jobs=1
    )
    assert read_csv(tmp_path / "out/results.csv")[0]["model"] == "'=1+$a$"
    page = (tmp_path / "out/study.html").read_text(encoding="utf-8")
    assert "<script>" not in page
    assert all(text in page for text in ("&lt;script&gt;", "Learned filters", "Gate weights"))


def test_named_test_files_replace_the_usual_sessions(data, tmp_path, jobs):
    muforge.study(data, test=sorted(data.glob("*ses-1*")), out=tmp_path, **QUICK)
    assert [("ses-2" in job.train.files[0], "ses-1" in job.scored.files[0]) for job in jobs] == [
        (True, True)
    ] * 3


def test_processes_and_a_dask_cluster_give_the_serial_result(data, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"model": "sccnet", "epochs": 2, "scheme": "finetune", "subjects": "sub-01,sub-02"}
    serial = muforge.study(data, out=tmp_path / "serial", jobs=1, **options)
    assert scores(muforge.study(data, out=tmp_path / "two", jobs=2, **options)) == scores(serial)
    with distributed.LocalCluster(
        host="127.0.0.1",
        protocol="tcp://",
        processes=False,
        n_workers=2,
        threads_per_worker=2,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # its HTTP port, with no dashboard
    ) as cluster:
        address = cluster.scheduler_address
        result = muforge.study(data, out=tmp_path / "dask", scheduler=address, **options)
        assert sum(worker.state.executed_count for worker in cluster.workers.values()) >= 4
    assert scores(result) == scores(serial)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--model", "scnet"], "sccnet"),
        (["--model", "eegnet,eegnet"], "twice"),
        (["--grid", "network.dropuot=0,0.5"], "network.dropout"),
        (["--grid", "default_window=[0,1],[0,2]"], "window"),
        (["--set", "training.epochs"], "KEY=VALUE"),
        (["--scheme", "finetune", "--share", "half"], "0.1,0.5"),
        (["--paper", "attention"], "sccnet"),
        (["--seeds", "1000000000"], "limit"),
        (["--jobs", "0"], "--jobs"),
        (["--device", "abacus"], "abacus"),
        (["--jobs", "1", "--model", "sccnet:network.temporal_s=30"], "Every cell failed"),
    ],
)
def test_a_mistake_is_one_message(data, tmp_path, monkeypatch, capsys, arguments, message):
    assert run_command(monkeypatch, data, *arguments, "--out", tmp_path / "out") == 2
    assert message in capsys.readouterr().err.splitlines()[-1]


def test_a_folder_of_other_files_is_left_alone(data):
    with pytest.raises(InputError, match="holds no study"):
        muforge.study(data, out=data, **QUICK)
