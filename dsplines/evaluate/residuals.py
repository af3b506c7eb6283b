"""A model's residuals at any number of points, as a lazy table."""

from typing import Any

import dask.dataframe
import numpy as np
import pandas as pd
from dask.delayed import delayed

from dsplines.core.batch import Batch, Piece, PointSource, batches
from dsplines.evaluate.lazy_grid import Shared
from dsplines.stages.finish.fitted import Fitted
from dsplines.stages.finish.measure import fitted_at, residuals_of


def _frame(model: Fitted, batch: Batch) -> pd.DataFrame:
    fitted = fitted_at(model.model, model.wrapping, batch)
    residuals = residuals_of(model.wrapping, batch, fitted)
    columns: dict[str, Any] = {
        "x": batch.x,
        "y": batch.y,
        "z": batch.z,
        "fitted": fitted,
        "residual": residuals,
    }
    if batch.layer is not None:
        columns["layer"] = batch.layer
    if model.model.has_uncertainty:
        columns["uncertainty"] = fitted_at(model.model, model.wrapping, batch, deviations=True)
    return pd.DataFrame(columns)


def _partition(model: Any, piece: Any, meta: pd.DataFrame) -> pd.DataFrame:
    points: Piece | Batch = piece.value if isinstance(piece, Shared) else piece
    frames = [_frame(model.value, batch) for batch in batches(points) if len(batch.x)]
    return pd.concat([meta, *frames], ignore_index=True)


def _opaque(value: Any) -> Any:
    shared = Shared(value)
    return delayed(shared, name=shared.key, traverse=False)


def residual_frame(model: Fitted, source: PointSource) -> dask.dataframe.DataFrame:
    """One partition for each piece of the input."""
    none, layer = np.empty(0), np.empty(0, np.int64) if source.layers.count > 1 else None
    meta, shared = _frame(model, Batch(none, none, none, None, layer)), _opaque(model)
    pieces = (
        source.delayed or list(map(_opaque, source.pieces)) or [_opaque(Batch(none, none, none))]
    )
    parts = [delayed(_partition)(shared, piece, meta) for piece in pieces]
    frame: dask.dataframe.DataFrame = dask.dataframe.from_delayed(parts, meta=meta)
    return frame
