"""Thin-plate, tensor-product and rational splines.

The mathematics is on plain arrays, in `translates`, `preconditioner`, `plate_system`, `bform`,
`ppform`, `gridded` and `quotient`. The public classes check their arguments and share `Form`.
"""

from dsplines.forms.loading import load
from dsplines.forms.plate import ThinPlateSpline
from dsplines.forms.plate_fit import thin_plate
from dsplines.forms.rational import RationalSpline
from dsplines.forms.tensor import TensorSpline

__all__ = ["RationalSpline", "TensorSpline", "ThinPlateSpline", "load", "thin_plate"]
