"""The public thin-plate, tensor-product and rational splines.

They check their arguments and share `Form`. Their mathematics is in `dsplines.forms`.
"""

from dsplines.api.forms.rational import RationalSpline
from dsplines.api.forms.tensor import TensorSpline
from dsplines.api.forms.thin_plate_spline import ThinPlateSpline, thin_plate

__all__ = ["RationalSpline", "TensorSpline", "ThinPlateSpline", "thin_plate"]
