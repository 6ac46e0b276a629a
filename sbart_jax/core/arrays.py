"""Names for arrays whose shapes recur. Shapes are checked at run time in the tests only."""

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, Real

# A kernel's arguments and results are NumPy arrays on the host, and JAX arrays on a device.
Values = Array | np.ndarray

Number = Real[ArrayLike, ""]
Scalar = Float[Array, ""]
# One order.
OnPixels = Float[Values, " pixels"]
PixelFlags = Bool[Values, " pixels"]
PixelKnots = Int[Values, " pixels"]
OnKnots = Float[Values, " knots"]
# One exposure.
ByOrder = Float[Values, " orders"]
ByPixel = Float[Values, "orders pixels"]
ByKnot = Float[Values, "orders knots"]
Band = Float[Values, "orders 4 knots"]
Polynomials = Float[Values, "orders terms"]
ByParameter = Float[Values, " parameters"]
# Where only NumPy will do.
HostKnots = Float[np.ndarray, "orders knots"]
HostKnotFlags = Bool[np.ndarray, "orders knots"]
