"""Jobs that are killed, interrupted or starved, in real processes."""

import errno
import json
import os
import signal
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dsplines.core.events import Progress, listen
from dsplines.jobs.model_step import RESUMABLE_POINTS
from dsplines.storage.location import Location
from dsplines.storage.publish import claim

SABOTEUR = Path(__file__).with_name("saboteur.py")
OPTIONS = "--method polynomial --cells 256,256 --block-cells 64 --spacing 0.5 -o out.zarr"
#: With no method named, a survey this large is swept, and kriged around its void.
DEFAULT_OPTIONS = "--block-cells 64 --spacing 2 -o out.zarr"
ADAPTIVE_STAGES = "merge", "sweep", "fit", "join"


def write_survey(folder, lift=0.0, void=0.0):
    """Write enough noisy points that the job works out of core and keeps its model."""
    for index in range(4):
        x, y, noise = np.random.default_rng(index).random((3, RESUMABLE_POINTS // 4 + 3000))
        table = pd.DataFrame({"x": 1000 * x, "y": 1000 * y, "z": np.sin(9 * x * y) + noise + lift})
        table = table[np.hypot(x - 0.5, y - 0.5) >= void]
        table.to_parquet(folder / f"{index}.parquet", compression=None, use_dictionary=False)


def undisturbed(tmp_path_factory, cli, options, void=0.0):
    """A run without faults: its command, its stages and its grid."""
    survey, out = tmp_path_factory.mktemp("survey"), tmp_path_factory.mktemp("clean") / "out.zarr"
    write_survey(survey, void=void)
    command, events = ["grid", str(survey), *options.split()], []
    with listen(events.append):
        cli("", *command, "-o", out)
    stages = dict.fromkeys(event.stage for event in events if isinstance(event, Progress))
    return command, list(stages), xr.open_zarr(out).z.to_numpy()


@pytest.fixture(scope="module")
def clean(tmp_path_factory, cli):
    return undisturbed(tmp_path_factory, cli, OPTIONS)


@pytest.fixture(scope="module")
def clean_default(tmp_path_factory, cli):
    with dask.config.set({"dsplines.small_job": 0}):
        command, stages, grid = undisturbed(tmp_path_factory, cli, DEFAULT_OPTIONS, void=0.05)
    assert set(stages) >= set(ADAPTIVE_STAGES)
    return command, stages, grid


@pytest.fixture
def out_of_core(monkeypatch):
    """Keep a default job of this size from staying in memory, here and in new processes."""
    monkeypatch.setenv("DASK_DSPLINES__SMALL_JOB", "0")
    with dask.config.set({"dsplines.small_job": 0}):
        yield


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def earlier(points, cli, snapshot):
    """Put an output in the way, and return a check that it is untouched."""
    cli("grid points.csv --method polynomial --spacing 5 -o out.zarr")
    os.remove("points.csv")
    before = snapshot("out.zarr")
    return lambda: snapshot("out.zarr") == before


def assert_finished(expected):
    np.testing.assert_allclose(xr.open_zarr("out.zarr").z, expected, rtol=0, atol=1e-9)
    assert os.listdir() == ["out.zarr"]


def test_a_worker_killed_in_every_stage_changes_nothing(clean, python):
    command, stages, expected = clean
    result = python(SABOTEUR, "worker", "every", *command, "--workers", 2, "--memory-limit", "1GB")
    assert {line.removeprefix("struck in ") for line in result.stdout.splitlines()} >= set(stages)
    assert_finished(expected)


def test_a_job_killed_in_each_stage_resumes(clean, python, cli, earlier):
    command, stages, expected = clean
    for stage in stages:
        python(SABOTEUR, "SIGKILL", stage, *command, "--overwrite", status=-signal.SIGKILL)
        assert earlier()
    events = []
    with listen(events.append):
        assert "Resuming" in cli("", *command, "--overwrite").stderr
    first = next(event for event in events if isinstance(event, Progress))
    assert first.stage == stages[-1]
    assert first.done > 0
    assert_finished(expected)


def test_workers_killed_in_a_default_fit_change_nothing(clean_default, out_of_core, python):
    command, _, expected = clean_default
    stages = ",".join(ADAPTIVE_STAGES)
    result = python(SABOTEUR, "worker", stages, *command, "--workers", 2, "--memory-limit", "1GB")
    assert result.stdout.splitlines() == [f"struck in {stage}" for stage in ADAPTIVE_STAGES]
    assert_finished(expected)


def test_a_default_fit_killed_in_each_stage_resumes(
    clean_default, out_of_core, python, cli, earlier
):
    command, _, expected = clean_default
    for stage in ADAPTIVE_STAGES:
        python(SABOTEUR, "SIGKILL", stage, *command, "--overwrite", status=-signal.SIGKILL)
        assert earlier()
    events = []
    with listen(events.append):
        assert "Resuming" in cli("", *command, "--overwrite").stderr
    progress = [event for event in events if isinstance(event, Progress)]
    for stage in ADAPTIVE_STAGES[:-1]:
        assert all(event.done == event.total for event in progress if event.stage == stage)
    assert_finished(expected)


def test_a_killed_fit_keeps_its_finished_blocks(clean, python, cli):
    command, _, expected = clean
    python(SABOTEUR, "SIGKILL", "fit", *command, status=-signal.SIGKILL)
    assert not Path("out.zarr").exists()
    assert "Resuming fit" in cli("", *command).stderr
    assert_finished(expected)


@pytest.mark.parametrize(("change", "stage"), [("inputs", "fit"), ("options", "grid")])
def test_work_for_other_inputs_or_options_is_not_reused(
    clean, python, cli, tmp_path_factory, change, stage
):
    survey = tmp_path_factory.mktemp("changing")
    write_survey(survey, lift=5.0 * (change == "inputs"))
    command = ["grid", survey, *OPTIONS.split()]
    other = ["--degree", 1] if change == "options" else []
    python(SABOTEUR, "SIGKILL", stage, *command, *other, status=-signal.SIGKILL)
    if change == "inputs":
        write_survey(survey)
    cli("", *command)
    assert_finished(clean[2])


@pytest.mark.parametrize(
    ("fault", "stage", "flags", "message"),
    [
        ("SIGINT", "fit", ["--workers", 2], "Interrupted by Ctrl-C"),
        ("SIGTERM", "grid", [], "Interrupted by SIGTERM"),
        ("disk", "fit", [], "disk is full"),
        ("disk", "grid", [], "disk is full"),
    ],
)
def test_a_stopped_job_says_why_and_loses_nothing(
    clean, python, cli, earlier, fault, stage, flags, message
):
    command = [*clean[0], "--overwrite"]
    result = python(SABOTEUR, fault, stage, *command, *flags, status=1, start_new_session=True)
    assert message in result.stderr.splitlines()[-1]
    assert earlier()
    cli("", *command)
    assert_finished(clean[2])


def test_a_disk_that_fills_is_named_in_the_report(clean, cli, earlier, monkeypatch):
    rename = os.replace

    def fill_up(source, target):
        if "scratch" in str(target):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        rename(source, target)

    monkeypatch.setattr(os, "replace", fill_up)
    cli("", *clean[0], "--overwrite", "--report", "report.json", status=1)
    report = json.loads(Path("report.json").read_text())
    assert report["status"] == "failed"
    assert "No space left" in report["error"]
    assert "scratch" in report["error"]
    assert earlier()


def test_an_input_damaged_halfway_is_named(cli, earlier, tmp_path_factory):
    survey = tmp_path_factory.mktemp("damaged")
    write_survey(survey)
    with open(survey / "2.parquet", "r+b") as file:
        file.write(b"PAR1" + b"\xff" * 5000)
    assert "2.parquet" in cli(f"grid --overwrite {OPTIONS}", survey, status=2).stderr
    assert earlier()
    assert os.listdir() == ["out.zarr"]


def test_a_second_run_on_one_output_refuses(clean, python):
    with claim(Location("out.zarr")):
        result = python("-m", "dsplines", *clean[0], "--overwrite", status=2)
    assert "Another run" in result.stderr
    assert os.listdir() == []
