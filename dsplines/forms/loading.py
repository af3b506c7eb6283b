"""Opens a saved thin-plate, tensor-product or rational spline."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from dsplines.arrays import Floats
from dsplines.errors import InputError
from dsplines.forms.form import Form
from dsplines.forms.plate import ThinPlateSpline
from dsplines.forms.rational import RationalSpline
from dsplines.forms.tensor import TensorSpline
from dsplines.layers import Layers

if TYPE_CHECKING:
    from dsplines.io.location import Location

_FORMS: dict[str, type[Form]] = {
    form._stored_kind: form for form in (ThinPlateSpline, TensorSpline, RationalSpline)
}


def load(location: Location, kind: str, attributes: dict[str, Any], layers: Layers) -> Form:
    """Read the whole of a spline, given what `container.open_model` found."""
    from dsplines.io import container

    if kind not in _FORMS:
        raise InputError(f"The model {location} is of an unknown kind, {kind!r}. Upgrade dsplines.")

    def read(name: str) -> Floats:
        return container.read(container.open_array(location, name))

    try:
        return _FORMS[kind]._restore(read, attributes, layers)
    except (KeyError, TypeError) as error:
        raise container.damaged(location, "its description does not match its arrays") from error
