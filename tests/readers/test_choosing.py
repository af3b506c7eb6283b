"""Choices among columns, marks of missing values, drawn tables, partitions and periods."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dsplines
from dsplines import DataWarning, InputError
from tests.readers.reading import read

pytestmark = pytest.mark.filterwarnings("error::dsplines.DataWarning")
X, Y = np.random.default_rng(0).uniform(0, 100, (2, 90)).round(2)
HEAT = (10 + X / 20).round(2)
LEAD = [f"{value:.1f}" if value > 20 else "<20" for value in X]


def held(table, form, folder):
    """Return a table in one of the forms that the readers take."""
    if form == "csv":
        table.to_csv(folder / "a.csv", index=False)
    elif form == "parquet":
        table.to_parquet(folder / "a.parquet")
    elif form == "dask":
        import dask.dataframe

        return dask.dataframe.from_pandas(table, npartitions=2)
    elif form == "dataset":
        return xr.Dataset({name: ("site", table[name].to_numpy()) for name in table})
    return table if form == "table" else folder / f"a.{form}"


@pytest.mark.parametrize("form", ["table", "csv", "parquet", "dask", "dataset"])
@pytest.mark.parametrize(
    ("height", "other"), [("Altitude", "Yld_Mass"), ("elev", "T"), ("z", "Au_ppm"), ("depth", "ec")]
)
def test_a_height_beside_a_reading_is_a_choice(height, other, form, tmp_path):
    data = held(pd.DataFrame({"x": X, "y": Y, other: HEAT, height: Y}), form, tmp_path)
    with pytest.warns(DataWarning, match=f"could be '{other}'"):
        assert read(data).source.columns["values"] == [height]
    read(data, columns=height)
    read(data, columns=other)


def test_what_only_describes_the_points_is_no_choice():
    others = ["id", "HDOP", "Std Dev", "intensity", "lon", "lat", "year", "Point No", "GPS time"]
    table = pd.DataFrame({"x": X, "y": Y, "Elevation": HEAT} | dict.fromkeys(others, X))
    read(table.assign(well=[str(n) for n in range(90)], state="ND", note="kerb"))


@pytest.mark.parametrize("form", ["table", "parquet", "dask"])
def test_non_detects_do_not_hide_a_column(form, tmp_path):
    data = held(pd.DataFrame({"x": X, "y": Y, "lead": LEAD, "ph": HEAT}), form, tmp_path)
    with pytest.warns(DataWarning, match="'lead' is text"):
        read(data)


@pytest.mark.parametrize("word", ["<0.5", "ND", "bdl", "> 100", "<LOD", "0.5 U"])
def test_a_file_of_mostly_non_detects(word, tmp_path):
    cells = [word if n % 4 else str(n + 1) for n in range(90)]
    table = pd.DataFrame({"x": X, "y": Y, "TCE": cells, "ph": HEAT})
    with pytest.warns(DataWarning, match="could be 'TCE'"):
        read(held(table, "csv", tmp_path))


@pytest.mark.parametrize("form", ["table", "csv"])
def test_a_non_detect_is_named_with_the_way_out(form, tmp_path):
    data = held(pd.DataFrame({"x": X, "y": Y, "lead": LEAD}), form, tmp_path)
    with pytest.raises(InputError, match=r"'<20' in 'lead'.*limit of detection"):
        read(data)
    assert len(read(data, nodata="<20").points) == (X > 20).sum()


@pytest.mark.parametrize("marks", [[-998], [-9997], [-999, -998], [*range(-999, -993)]])
def test_the_codes_beside_the_nines_are_dropped(marks):
    z = HEAT.copy()
    z[::3] = np.resize(marks, 30)
    with pytest.warns(DataWarning, match="left out"):
        assert read((X, Y, z)).dropped == {"nodata": 30}


@pytest.mark.parametrize("mark", [-888, -6999, 998, -200, -1000, 255, -9])
def test_any_repeated_number_far_from_the_rest_is_warned_of(mark):
    z = np.where(np.arange(90) % 9, HEAT, mark)
    with pytest.warns(DataWarning, match=f"nodata={mark}"):
        assert len(read((X, Y, z)).points) == 90


def test_a_reading_above_a_limit_is_no_comment(tmp_path):
    table = pd.DataFrame({"lead": np.where(X > 90, ">90", X), "x": X, "y": Y, "ph": HEAT})
    assert len(read(held(table, "csv", tmp_path), columns="ph").points) == 90
    with pytest.raises(InputError, match="limit of detection"):
        read(tmp_path / "a.csv", columns="lead")


def test_true_values_are_no_marks():
    for z in (np.arange(90.0) % 40 - 999, np.linspace(-998, -5, 90), np.maximum(X - 50, 0)):
        assert not read((X, Y, z)).dropped


@pytest.mark.parametrize(
    ("lat", "lon", "signs"),
    [
        ("nlat", "elon", (1, 1)),
        ("NLAT", "WLON", (-1, 1)),
        ("slat", "elong", (1, -1)),
        ("slat", "slon", (1, 1)),
        ("lats", "lons", (1, 1)),
        ("latn", "lonw", (-1, 1)),
        ("ylat", "xlon", (1, 1)),
        ("stn_lat_n", "stn_lon_e", (1, 1)),
    ],
)
def test_a_hemisphere_joined_to_the_name(lat, lon, signs):
    found = read(pd.DataFrame({lat: Y / 10, lon: X / 10, "tair": HEAT}))
    assert found.source.crs is not None
    np.testing.assert_allclose(np.array(found.points)[:, :2], np.c_[X, Y] / 10 * signs)


PLACES = ["Ulm", "Bad Tölz", "Site 12", "Weil am Rhein"]
TABLES = {
    "rule astray": (
        "id z y x Ort Land\n-- - - - ------ ----",
        "{n:03} {z:9} {y:8} {x:8} {p:20} BW",
    ),
    "name first": (
        "Station name          x        y        z\n============== ======== ======== ========",
        "{p:14} {x:8} {y:8} {z:8}",
    ),
    "units": (
        "Survey 12 of 2020\n\nStation name          x        y        z\n"
        + f"{'m':>23}{'m':>9}{'m':>9}\n{'-' * 41}",
        "{p:14} {x:8} {y:8} {z:8}",
    ),
    "no rule": ("Place                 x        y        z code", "{p:14} {x:8} {y:8} {z:8} A"),
    "name between": ("x y place z\n- - ----- -", "{x:8} {y:8} {p:14} {z:8}"),
    "commas": ("x,y,z\n----,----,----", "{x},{y},{z}"),
    "bars": ("| x | y | z |\n|---|:--|--:|", "| {x} | {y} | {z} |"),
    "boxed": ("+---+---+---+\n| x | y | z |\n+---+---+---+", "| {x} | {y} | {z} |\n+---+---+---+"),
    "psql": (" x | y | z\n---+---+---", " {x} | {y} | {z}"),
}


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
@pytest.mark.parametrize("kind", TABLES)
def test_drawn_tables(kind, encoding, tmp_path):
    top, row = TABLES[kind]
    rows = [row.format(n=n, x=X[n], y=Y[n], z=HEAT[n], p=PLACES[n % 4]) for n in range(90)]
    (tmp_path / "a.txt").write_text("\n".join([top, *rows, ""]), encoding, newline="\r\n")
    assert read(tmp_path / "a.txt").points == np.c_[X, Y, HEAT].tolist()


def test_a_fault_in_a_drawn_table_has_its_line(tmp_path):
    top, row = TABLES["name first"]
    rows = [row.format(x=X[n], y=Y[n], z="bad" if n == 50 else n, p="A b") for n in range(90)]
    (tmp_path / "a.txt").write_text("\n".join([top, *rows, ""]))
    with pytest.raises(InputError, match="line 53: 'bad'"):
        read(tmp_path / "a.txt")


def north_wind(name, scale=1.0, **options):
    wind = np.random.default_rng(1).normal(0, 8, 90) % 360 * scale
    table = pd.DataFrame({"x": X, "y": Y, name: wind})
    return float(dsplines.fit(table, method="polynomial", **options)(50, 50))


@pytest.mark.parametrize("name", ["WDIR", "WindDirection", "wind_dir_deg", "WD (°)", "Azimuth"])
def test_directions_are_fitted_as_angles(name):
    assert abs((north_wind(name) + 180) % 360 - 180) < 15


@pytest.mark.parametrize(
    ("name", "scale"), [("wd", 1), ("direction (rad)", np.pi / 180), ("wdir", 0.1)]
)
def test_what_may_be_directions_is_warned_of(name, scale):
    with pytest.warns(DataWarning, match="may hold directions"):
        north_wind(name, scale)
    north_wind(name, scale, transform="none")


@pytest.mark.parametrize("name", ["WD (m)", "dir (W/m2)", "Temp (°C)", "wind_dir_std"])
def test_other_things_are_no_directions(name):
    assert north_wind(name) == north_wind("z")


def times(data, **options):
    (labels,) = read(data, **options).source.layers.dimensions.values()
    return labels.astype("M8[D]").astype(str).tolist()


def at_times(stamps):
    return pd.concat([pd.DataFrame({"x": X, "y": Y, "heat": HEAT, "t": one}) for one in stamps])


@pytest.mark.parametrize(
    ("step", "period"),
    [
        *[("QS-DEC", "Q-NOV"), ("QE-JAN", "Q-JAN"), ("QS", "Q"), ("YS-OCT", "Y-SEP")],
        *[("YE-JUN", "Y-JUN"), ("YS", "Y"), ("W-WED", "W-WED"), ("W", "W"), ("ME", "M")],
    ],
)
def test_a_step_keeps_its_anchor(step, period):
    days = pd.date_range("1969-05-01 13:00", periods=40, freq="11D")
    starts = days.to_period(period).start_time.unique().strftime("%Y-%m-%d")
    assert times(at_times(days), time="t", time_step=step) == list(starts)


@pytest.mark.parametrize("frequency", ["D", "M", "Q-NOV", "Y", "W-WED"])
@pytest.mark.parametrize("place", ["column", "index"])
def test_periods_in_parquet(frequency, place, tmp_path):
    table = at_times(pd.period_range("2024-01-01", periods=2, freq=frequency))
    saved = table.set_index("t") if place == "index" else table.reset_index(drop=True)
    saved.to_parquet(tmp_path / "a")
    assert times(tmp_path / "a", time="t") == times(table, time="t")


def test_partitions_are_columns_but_displace_none(tmp_path):
    table = at_times(pd.to_datetime(["2024-01-01", "2024-02-01"])).reset_index(drop=True)
    table = table.assign(year=2024, month=table.t.dt.month, depth=5, tile=7)
    table.to_parquet(tmp_path / "a", partition_cols=["tile", "depth", "year", "month", "t"])
    expected = ["2024-01-01", "2024-02-01"]
    assert times(tmp_path / "a", time="t") == expected
    assert times(f"{tmp_path}/a/**/*.parquet", time="year,month") == expected
    with pytest.warns(DataWarning, match="Sites repeat"):
        found = read(tmp_path / "a", weights="tile")
    assert found.source.columns["values"] == ["heat"]
    assert set(found.weights) == {7}


def test_a_partition_joins_the_stations(tmp_path):
    sites = pd.DataFrame({"station": ["A 1", "B/2", "07"], "x": X[:3], "y": Y[:3]})
    sites[["station"]].assign(rain=HEAT[:3]).to_parquet(tmp_path / "a", partition_cols=["station"])
    found = read(tmp_path / "a", stations=sites).points
    assert sorted(found) == sorted(np.c_[X, Y, HEAT][:3].tolist())


@pytest.mark.parametrize("pattern", ["", "/*", "/**/*.parquet"])
def test_what_arrow_ignores_is_not_read(pattern, tmp_path):
    for name in ("a", "_b", "_staging/a", "k=1/_delta_log/0"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        pd.DataFrame({"x": X, "y": Y, "z": HEAT}).to_parquet(tmp_path / f"{name}.parquet")
    assert len(read(f"{tmp_path}{pattern}").points) == 90
    assert len(read(tmp_path / "_staging").points) == 90


@pytest.mark.parametrize(
    ("labels", "asked"), [(["PM10", "PM1"], ["PM1"]), (["a", "ab"], [b"ab"]), ([2.5, 10.0], [10])]
)
def test_labels_match_whatever_their_type(labels, asked):
    sites = {"x": ("site", X), "y": ("site", Y), "size": labels}
    network = xr.Dataset({"dust": (("size", "site"), np.outer([10, 1], HEAT))}, sites)
    surface = dsplines.fit(network, method="polynomial")
    check = network.isel(size=[1]).assign_coords(size=asked)
    assert surface.residuals(check).residual.abs().max().compute() < 0.1
