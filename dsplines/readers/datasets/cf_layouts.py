"""Puts the layouts of the CF conventions, and a table of stations, into one plain form."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from dsplines.core.batch import ROW
from dsplines.errors import InputError
from dsplines.readers.columns.stations import Stations

#: The variable that marks the readings whose station is not in the table of stations.
NO_STATION = "no station"


def unragged(dataset: xr.Dataset, where: str, numbered: bool) -> xr.Dataset:
    """Repeat the variables of each station or profile for each of its observations.

    If `numbered` and some observations are left out, the variable ROW says where the others were.
    """
    for attribute in ("instance_dimension", "sample_dimension"):
        for name in [name for name, item in dataset.variables.items() if attribute in item.attrs]:
            variable = dataset.variables[name]
            numbers = np.nan_to_num(variable.values, nan=-1).astype(np.int64)
            other = variable.attrs[attribute]
            if variable.ndim != 1 or other not in dataset.sizes:
                raise InputError(f"{where}: {name!r} does not describe a ragged array.")
            dataset, own = dataset.drop_vars([name]), variable.dims[0]
            if attribute == "sample_dimension":
                numbers = np.maximum(numbers, 0)
                if numbers.sum() > dataset.sizes[other]:
                    raise InputError(f"{where}: {name!r} counts more observations than there are.")
                instances, samples, index = own, other, np.repeat(np.arange(len(numbers)), numbers)
                dataset = dataset.isel({samples: slice(len(index))})
            else:
                instances, samples = other, own
                known = (numbers >= 0) & (numbers < dataset.sizes[other])
                index = numbers[known]
                if not known.all():
                    if numbered and ROW not in dataset.variables:
                        dataset = dataset.assign_coords({ROW: (own, np.arange(len(known)))})
                    dataset = dataset.isel({own: known})
            # What describes a station is no reading, although it now has a row for each.
            described = [
                key for key, item in dataset.data_vars.items() if item.dims == (instances,)
            ]
            dataset = dataset.set_coords(described).drop_indexes([instances], errors="ignore")
            dataset = dataset.isel({instances: xr.Variable([samples], index)})
    return dataset


def series_time(dataset: xr.Dataset) -> Hashable | None:
    """Return the time of a Dataset that declares itself to be time series at stations."""
    roles = [str(item.attrs.get("cf_role")) for item in dataset.variables.values()]
    declared = str(dataset.attrs.get("featureType")).lower() == "timeseries"
    return time_variable(dataset, scalar=False) if declared or "timeseries_id" in roles else None


def time_variable(dataset: xr.Dataset, *, scalar: bool) -> Hashable | None:
    """Return the variable that is the time: one for the whole Dataset, or one with dimensions."""
    times = [
        name
        for name, item in dataset.variables.items()
        if (item.ndim == 0) == scalar
        and (item.dtype.kind == "M" or item.attrs.get("standard_name") == "time")
        and not re.search("b(ou)?nds|ref", str(name))
    ]
    return min(times, key=lambda name: str(name).lower() != "time", default=None)


def with_wrf_times(dataset: xr.Dataset) -> xr.Dataset:
    """Label WRF's dimension of time, whose dates are text in another variable."""
    if "Time" not in dataset.sizes or "Time" in dataset.variables:
        return dataset
    if "Times" in dataset.variables and dataset["Times"].dims == ("Time",):
        texts = np.char.replace(dataset["Times"].values.astype(str), "_", "T")
        return dataset.assign_coords(Time=texts.astype("M8[ns]"))
    if "XTIME" in dataset.variables and dataset["XTIME"].dims == ("Time",):
        return dataset.assign_coords(Time=dataset["XTIME"].values)
    return dataset


def with_stations_joined(
    dataset: xr.Dataset, stations: Stations, where: str
) -> tuple[xr.Dataset, list[str], tuple[str, ...]]:
    """Add the stations' columns. Return their names too, and the stations that are unknown."""
    keys = [name for name, item in dataset.variables.items() if item.ndim <= 1]
    join, names = stations.join([str(key) for key in keys], where)
    key = dataset.variables[keys[join.key]]
    rows, strangers = join.look_up(key.values.reshape(-1))
    rows = rows.reshape(key.shape)
    added = {
        name: (key.dims, column[rows])
        for name, column in zip(names, join.columns.values(), strict=True)
    }
    return dataset.assign_coords(added | {NO_STATION: (key.dims, rows < 0)}), names, strangers
