"""The commands, as a user meets them."""

import csv
import dataclasses
import inspect
import json
import os
import pty
import queue
import subprocess
import sys
from pathlib import Path

import laspy
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dsplines
from dsplines.cli import main
from dsplines.cli.console import Console
from dsplines.core.events import Progress, emit
from dsplines.options import settings
from dsplines.options.grid_options import GridOptions
from dsplines.readers import ReadOptions

QUICK = "--method polynomial --degree 2"
GRID = f"grid points.csv {QUICK} --spacing 2 -o out.zarr"


@pytest.fixture
def model(points, cli):
    cli(f"fit points.csv {QUICK} -o model.zarr")


def test_help_imports_nothing_heavy(python):
    result = python("-X", "importtime", "-m", "dsplines", "grid", "--help")
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"numpy", "numba", "dask", "zarr", "xarray", "pandas", "fsspec", "rich"}


def test_every_keyword_has_a_flag():
    classes = (ReadOptions, GridOptions, dsplines.Polynomial, dsplines.Hybrid, dsplines.RBF)
    keywords = {field.name for options in classes for field in dataclasses.fields(options)}
    keywords |= set(inspect.signature(dsplines.fit).parameters) - {"data", "options", "reading"}
    keywords.remove("progress")
    assert keywords <= {parameter.name for parameter in main.commands["grid"].params}


def test_every_flag_is_documented(checkout):
    page = "".join(
        (checkout / "docs" / name).read_text() for name in ("command-line.md", "options.md")
    )
    parameters = [parameter for command in main.commands.values() for parameter in command.params]
    flags = {flag for parameter in parameters for flag in parameter.opts if flag.startswith("--")}
    assert flags >= {setting.flag for setting in settings.FIT_TABLE}
    assert [flag for flag in flags if f"`{flag}" not in page] == []


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.filterwarnings("ignore:.*[Cc]onsolidated")
def test_points_become_the_right_grid(points, cli, hill, zarr_format):
    result = cli(f"{GRID} --region -40/-10/-30/20 --zarr-format {zarr_format} --crs EPSG:32632")
    grid = xr.open_zarr("out.zarr", zarr_format=zarr_format)
    assert (grid.x.min(), grid.x.max(), grid.y.min(), grid.y.max()) == (-39, -11, -29, 19)
    assert abs(grid.z - hill(grid.x, grid.y)).max() < 1e-6
    assert "32N" in grid.spatial_ref.attrs["crs_wkt"]
    assert result.stdout == ""
    assert not {"\x1b", "\r"} & set(result.stderr)
    assert sorted(os.listdir()) == ["out.zarr", "points.csv"]


def test_columns_and_dropped_rows_are_reported(points, cli):
    points.loc[:6, "z"] = np.nan
    points.set_axis(["Easting", "Northing", "Depth"], axis=1).to_csv("points.csv", index=False)
    result = cli(f"{GRID} --json --report report.json")
    assert "Depth" in result.stderr
    assert "Dropped 7 of 2,000" in result.stderr
    report = json.loads(result.stdout)
    assert report == json.loads(Path("report.json").read_text())
    assert report["status"] == "done"
    assert sum(report["fit"]["dropped"].values()) == 7
    assert cli(f"{GRID} --quiet --overwrite").output == ""


def test_a_log_skips_brief_stages_and_follows_long_ones(monkeypatch):
    console, lines = Console(), queue.SimpleQueue()
    monkeypatch.setattr(console, "alert", lines.put)
    with console.attached():
        monkeypatch.setattr("dsplines.runtime.progress.BRIEF_SECONDS", 3600)
        for stage in ("coarsen level 3", "fit"):
            emit(Progress(stage, 0, 2))
            emit(Progress(stage, 2, 2))
        assert "fit: 2/2 in" in lines.get_nowait()
        monkeypatch.setattr("dsplines.runtime.progress.BRIEF_SECONDS", 0)
        monkeypatch.setattr("dsplines.runtime.progress.LOG_SECONDS", 0.01)
        for done, total in (0, 2), (2, 2), (0, 3), (1, 3):
            emit(Progress("choose settings", done, total))
        # No event prompts these lines, and the two rounds count as one stage.
        assert any("choose settings: 3/5" in lines.get(timeout=60) for _ in range(100))


def test_a_class_filter_that_leaves_nothing_lists_the_classes(points, cli):
    cloud = laspy.create(point_format=6, file_version="1.4")
    cloud.x, cloud.y, cloud.z = points.to_numpy().T
    cloud.classification = np.full(len(points), 17)
    cloud.write("points.las")
    message = cli("grid points.las --classes 2 --spacing 2 -o out.zarr", status=2).stderr
    assert "17" in message.split("Error:")[1]


def test_a_terminal_gets_progress_bars(points):
    reader, writer = pty.openpty()
    command = [sys.executable, "-m", "dsplines", *GRID.split()]
    environment = os.environ | {"TERM": "xterm", "PYTHONUTF8": "1"}
    shown = b""
    with subprocess.Popen(command, stderr=writer, env=environment) as process:
        os.close(writer)
        with open(reader, "rb", buffering=0) as terminal, pytest.raises((OSError, EOFError)):
            while data := terminal.read(4096):
                shown += data
            raise EOFError
    assert process.returncode == 0
    assert "━" in shown.decode()


def test_a_saved_model_grids_as_in_python(model, cli):
    cli("grid model.zarr --shape 20,30 --variables z,slope -o out.zarr")
    expected = dsplines.open("model.zarr").grid(shape=(20, 30), variables=("z", "slope"))
    for name in ("z", "slope"):
        np.testing.assert_allclose(xr.open_zarr("out.zarr")[name], expected[name], atol=1e-12)
    assert "--method" in cli(f"grid model.zarr {QUICK} --spacing 1 -o b.zarr", status=2).stderr


def test_a_dry_run_plans_and_writes_nothing(points, cli):
    plan = cli(f"{GRID} --dry-run --report report.json").stdout
    for word in ("blocks", "tasks", "memory", "scratch", "size: 20 kB", "shape: 50, 50"):
        assert word in plan
    assert os.listdir() == ["points.csv"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty|no points"),
        ("x,y,z\n", "no points|no rows|no data"),
        ("x,y,z\n1,2,3\n", "one point|1 point|one site"),
        ("x,y,z\n1,1,3\n1,2,4\n1,3,5\n1,4,5\n", "same x|x is|all x"),
        ("x,y,z\n1,1,3\n2,1,4\n3,1,5\n4,1,5\n", "same y|y is|all y"),
        ("x,y,z\n1,2,nan\n2,3,inf\n", "not finite"),
    ],
)
def test_points_that_give_no_surface_are_explained(points, cli, text, cause):
    Path("points.csv").write_text(text)
    message = cli(GRID, status=2).stderr.split("Error:")[1].lower()
    assert any(phrase in message for phrase in cause.split("|")), message
    assert os.listdir() == ["points.csv"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("absent.csv", "absent.csv"),
        ("--columns x,y,height", "height"),
        ("--spacing 0", "spacing"),
        ("--spacing nan", "--spacing"),
        ("--spacing 1,5", "--spacing"),
        ("--spacing 1e-7", "spacing"),
        ("--shape 10,10", "only one"),
        ("--region 1/2/3", "--region"),
        ("--region 0/1/5/4", "region"),
        ("--variables steepness", "steepness"),
        ("--degree 9", "degree"),
        ("--kernel tps", "kernel"),
        ("--method auto", "--method"),
        ("--supersmooth", "continuity"),
        ("--cells 4,4 --cell-size 2", "cell_size"),
        ("--workers 0", "--workers"),
        ("--memory-limit 1kB", "--memory-limit"),
        ("--memory-limit plenty", "--memory-limit"),
        ("--workers 2 --scheduler tcp://127.0.0.1:0", "--scheduler"),
        ("-o out.xlsx", ".zarr"),
        ("-o points.csv/out.zarr", "within, the input"),
        ("-o points.csv --overwrite", "would replace the input"),
        ("--report points.csv --overwrite", "would replace the input"),
        ("--store out.zarr", "another output"),
        ("--store model.tif", "dsplines grid"),
    ],
)
def test_bad_usage_is_refused_before_the_fit(points, cli, snapshot, flags, cause):
    before = snapshot(".")
    result = cli(f"{GRID} {flags}", status=2)
    assert cause in result.stderr.split("Error:")[1]
    assert "Fitted" not in result.stderr
    assert snapshot(".") == before
    assert os.listdir() == ["points.csv"]


@pytest.mark.parametrize("command", [GRID, f"fit points.csv {QUICK} -o out.zarr"])
def test_an_output_is_replaced_only_on_request(points, cli, snapshot, command):
    cli(command)
    before = snapshot("out.zarr")
    refusal = cli(command, status=2).stderr
    assert "--overwrite" in refusal
    assert "Fitted" not in refusal
    assert snapshot("out.zarr") == before
    cli(command, "--overwrite")
    assert snapshot("out.zarr") != before
    Path("mine.zarr").mkdir()
    Path("mine.zarr/thesis.txt").write_text("years of work")
    cli(command, "--overwrite", "-o", "mine.zarr", status=2)
    assert os.listdir("mine.zarr") == ["thesis.txt"]


def test_sample_carries_every_row_and_keeps_text_as_text(model, cli, hill, monkeypatch):
    monkeypatch.setattr("dsplines.cli.sample_command.PIECE_VALUES", 2)
    rows = [
        ["id", "x", "y", "=note", "z"],
        ["007", "-1.50", "2", "=1+1", "-3e2"],
        ["008", "10", "-20", 'Zürich, "old"\nmast', "+4"],
        ["009", "900", "0", "@SUM(A1)", "-2+3"],
        ["010", "", "0", "NA", ""],
        ["011", "3", "4", "+A1", "1"],
    ]
    with open("sites.csv", "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)
    assert "2 of 5 rows" in cli("sample model.zarr sites.csv -o out.csv").stderr
    with open("out.csv", newline="", encoding="utf-8") as file:
        written = list(csv.reader(file))
    formulas = ("=note", "=1+1", "@SUM(A1)", "-2+3", "+A1")
    assert [row[:-1] for row in written] == [
        [f"'{cell}" if cell in formulas else cell for cell in row] for row in rows
    ]
    expected = [hill(-1.5, 2), hill(10, -20), np.nan, np.nan, hill(3, 4)]
    np.testing.assert_allclose(pd.read_csv("out.csv")["z_fitted"], expected, atol=1e-6)
    cli("sample model.zarr sites.csv -o out.csv", status=2)
    cli("sample model.zarr sites.csv -o sites.csv --overwrite", status=2)


def test_sample_keeps_a_tables_decimal_commas(model, cli, hill):
    Path("sites.csv").write_text("name;x;y\nmast;1,5;-2,25\n")
    cli("sample model.zarr sites.csv -o out.csv")
    (row,) = pd.read_csv("out.csv", sep=";", decimal=",").to_numpy().tolist()
    assert row == ["mast", 1.5, -2.25, pytest.approx(hill(1.5, -2.25))]


def test_sample_gives_derivatives_on_standard_output(model, cli):
    Path("sites.txt").write_text("x y\n20 5\n")
    header, row = cli("sample model.zarr sites.txt --derivative 0,1 -o -").stdout.splitlines()
    assert header == "x,y,dz_dy"
    assert float(row.split(",")[-1]) == pytest.approx(-0.2 + 0.001 * 20)
    assert cli("sample model.zarr sites.txt --derivative 2,0 -o -", status=2).stdout == ""


@pytest.mark.parametrize("damage", ["missing", "changed"])
def test_a_damaged_model_gives_no_output(model, cli, damage):
    for chunk in list(Path("model.zarr/blocks").iterdir()):
        data = chunk.read_bytes()
        chunk.unlink()
        if damage == "changed":
            chunk.write_bytes(data[:-9] + bytes([data[-9] ^ 1]) + data[-8:])
    assert "damaged" in cli("grid model.zarr --spacing 2 -o out.zarr", status=2).stderr
    assert "damaged" in cli("sample model.zarr points.csv -o out.csv", status=2).stderr
    assert sorted(os.listdir()) == ["model.zarr", "points.csv"]


def test_info_and_plot_take_models_and_grids(model, cli):
    cli("grid model.zarr --spacing 2 -o out.zarr")
    for path, kind in {"model.zarr": "model", "out.zarr": "grid", "points.csv": "points"}.items():
        assert json.loads(cli(f"info {path} --json").stdout)["kind"] == kind
        assert f"kind: {kind}" in cli(f"info {path}").stdout
    assert "values: x" in cli("info points.csv --columns z,y,x").stdout
    assert "absent.zarr" in cli("info absent.zarr", status=2).stderr
    cli("plot model.zarr -o map.png --residuals")
    first = Path("map.png").read_bytes()
    cli("plot out.zarr -o map.png", status=2)
    cli("plot out.zarr -o map.png --contours 5 --overwrite")
    assert first.startswith(b"\x89PNG")
    assert Path("map.png").read_bytes() != first
