"""A row for each track, whose z comes from the detector."""

import numpy as np

from jaxtrack.io import read_table, write_table


def test_a_nominal_z_is_replaced_on_request(fit, tracks, expected):
    points = tracks.points.reshape(600, 56, 3) * [1, 1, 1.3]
    columns = {f"{a}_{n}": points[:, n, i] for i, a in enumerate("xyz") for n in range(56)}
    write_table("wide.parquet", columns)
    assert "--columns z=none" in fit("wide.parquet", "-o", "fits.parquet").stderr
    assert fit("wide.parquet", "--columns", "z=none", "-o", "fits.parquet").exit_code == 0
    np.testing.assert_allclose(read_table("fits.parquet")["p"], expected.p, rtol=1e-6)
