"""A stack with every kind of readout."""

import jaxtrack as jt

STACK = jt.Detector.uniform_stack(
    planes=20,
    pitch=1.0,
    thickness=0.05,
    material="silicon",
    sigma=0.004,
    sigma_slope=0.01,
    measures=["xy", "x", "y", 30] * 5,
    start=0,
)
