"""LAS and LAZ files."""

import warnings

import laspy
import numpy as np
import pyproj
import pytest

from dsplines import InputError
from dsplines.readers import ReadOptions, no_points_error
from dsplines.readers.formats import las
from tests.readers.reading import read

CLASSES = [2, 2, 1, 7, 18, 2]


def write(path, crs=32632, point_format=6, keys=None):
    header = laspy.LasHeader(
        point_format=point_format, version="1.4" if point_format > 5 else "1.2"
    )
    header.scales, header.offsets = [0.25] * 3, [500_000, 0, 0]
    if crs:
        header.add_crs(pyproj.CRS(crs))
    for key in header.vlrs[0].geo_keys if keys else ():
        key.id, key.value_offset = keys.get(key.id, (key.id, key.value_offset))
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = 500_000 + np.arange(6.0), np.arange(6.0), np.arange(6) / 4
    cloud.classification, cloud.withheld = CLASSES, [0, 0, 0, 0, 0, 1]
    cloud.intensity = np.arange(10, 16)
    cloud.write(path)
    return path


@pytest.mark.parametrize("name", ["a.las", "a.laz"])
@pytest.mark.parametrize("point_format", [1, 6])
def test_classes_noise_and_withheld_points(tmp_path, monkeypatch, name, point_format):
    monkeypatch.setattr(las, "_PART_POINTS", 4)
    path = write(tmp_path / name, point_format=point_format)
    result = read(path)
    assert result.points == [[500_000 + at, at, at / 4] for at in range(3)]
    assert result.dropped == {"noise": 2, "withheld": 1}
    assert result.source.crs.to_epsg() == 32632
    assert len(read(path, keep_noise=True).points) == 6
    assert [y for _, y, _ in read(path, classes=[2, 7]).points] == [0, 1, 3]
    assert [z for _, _, z in read(path, columns="x,y,intensity").points] == [10, 11, 12]
    empty = read(path, classes=9)
    message = str(no_points_error(empty.dropped, empty.classes, ReadOptions(classes=9)))
    assert "1 (1 points), 2 (3 points), 7" in message


@pytest.mark.parametrize("name", ["a.las", "a.laz"])
@pytest.mark.parametrize("kept", [-30, -47, 100, 2])
def test_a_cut_off_file_is_refused(tmp_path, name, kept):
    path = write(tmp_path / name)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match=f"{name}.*damaged"):
        read(path)


@pytest.mark.parametrize(
    "keys", [{3072: (2048, 4326)}, {3072: (3072, 32767)}, {3072: (3072, 1999)}]
)
def test_an_unreadable_crs_is_a_warning_and_no_crs(tmp_path, keys):
    path = write(tmp_path / "a.las", point_format=1, keys=keys)
    with pytest.warns(UserWarning, match="crs="):
        assert read(path).source.crs is None
    assert read(path, crs=32632).source.crs.to_epsg() == 32632


def test_different_crss_need_reprojection(tmp_path):
    paths = [write(tmp_path / "a.las"), write(tmp_path / "b.las", crs=32633)]
    with pytest.raises(InputError, match=r"a\.las.*32N.*b\.las.*33N.*to_crs="):
        read(paths)
    result = read(paths, to_crs="EPSG:4326")
    np.testing.assert_allclose(result.points[::3], [[9, 0, 0], [15, 0, 0]], atol=1e-9)
    with pytest.warns(UserWarning, match="its own CRS"):
        assert read(paths[0], crs=32633).source.crs.to_epsg() == 32632
    with pytest.warns(UserWarning, match="states no CRS"):
        read([paths[0], write(tmp_path / "c.las", crs=None)])


def test_heights_in_different_units_are_not_mixed(tmp_path):
    paths = [write(tmp_path / f"{code}.las", crs=f"EPSG:32632+{code}") for code in (5703, 6360)]
    metres, feet = (np.array(read(path).points)[:, 2] for path in paths)
    np.testing.assert_allclose(np.array(read(paths).points)[:, 2], [*metres, *feet * 1200 / 3937])
    with pytest.raises(InputError, match="heights differ"):
        read([paths[0], write(tmp_path / "other.las", crs="EPSG:32632+3855")])


def test_published_point_clouds(shared_data):
    unreadable = {"simple1_3.las", "plane.laz", "autzen-thin-srs.las"}
    paths = [*(shared_data / "files").glob("samp*.laz"), *(shared_data / "files/las").iterdir()]
    for path in paths:
        with warnings.catch_warnings(record=True):
            result = read(path)
        assert result.points == laspy.read(path).xyz.tolist()
        assert bool(result.source.warnings) == (path.name in unreadable)
    assert len(read(shared_data / "files/autzen_trim.laz", classes=2).points) == 26_107


def test_a_header_that_counts_endless_records_is_refused(tmp_path):
    content = bytearray(write(tmp_path / "a.las").read_bytes())
    content[103] = 127
    (tmp_path / "a.las").write_bytes(content)
    with pytest.raises(InputError, match="more records"):
        read(tmp_path / "a.las")
