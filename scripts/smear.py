"""Turn true trajectories into measured hits and a table of true momenta."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

XYZ = ["x", "y", "z"]


def smear(
    true: pd.DataFrame,
    sigma: float,
    *,
    planes: bool = False,
    length: float | None = None,
    reco: bool = False,
    seed: int = 0,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The hits (track_id, x, y, z) and the truth (track_id, p at the first hit, stops).

    A track in a bulk is turned to a random direction, moved, and smeared by `sigma` cm in all
    three coordinates. With `planes` it stays along z, and only x and y are smeared. `length`
    keeps that much of each track that is longer, and drops the others. `reco` imitates
    reconstructed wire-chamber points: every second one is kept, x is three times as precise as
    y and z, successive errors are correlated by 0.5, and 1% are thrown about 1 cm off.
    """
    rng = np.random.default_rng(seed)
    quantum = 2.0 ** np.floor(np.log2(sigma / 12))  # compresses well; adds under 0.1% of variance
    ids, starts = np.unique(true["track_id"], return_index=True)
    tracks = np.split(true[[*XYZ, "p"]].to_numpy(float), starts[1:])
    hits, rows = [], []
    for track_id, track in zip(ids, tracks, strict=True):
        if length is not None:
            path = np.r_[0, np.linalg.norm(np.diff(track[:, :3], axis=0), axis=1).cumsum()]
            if path[-1] < length:
                continue
            track = track[path <= length]
        points = track[:: 2 if reco else 1, :3].copy()
        noise = rng.normal(0, sigma, points.shape)
        if reco:
            noise = lfilter([0.75**0.5], [1, -0.5], noise, axis=0) * [1 / 3, 1, 1]
            noise += rng.normal(0, 0.7, points.shape) * (rng.random((len(points), 1)) < 0.01)
        if planes:
            noise[:, 2] = 0
        else:
            points = Rotation.random(random_state=rng).apply(points) + rng.uniform(-100, 100, 3)
        hits.append(np.round((points + noise) / quantum) * quantum)
        rows.append((track_id, round(float(track[0, 3]), 2), bool(track[-1, 3] == 0)))
    if not hits:
        raise ValueError(f"No track is {length} cm long: simulate more of them.")
    truth = pd.DataFrame(rows, columns=["track_id", "p", "stops"])
    table = pd.DataFrame(np.concatenate(hits), columns=XYZ)
    table.insert(0, "track_id", np.repeat(truth["track_id"].to_numpy(), [len(h) for h in hits]))
    return table, truth


def rounded(values: np.ndarray) -> np.ndarray:
    """To 1/256 of a cm or an MeV, which is far below any error in argon, and compresses well."""
    return np.round(values * 256) / 256


def write_hits(table: pd.DataFrame, path: Path) -> None:
    """Write compact Parquet. The hits of `smear` lose nothing in float32."""
    types = {name: "int32" if name in ("track_id", "module") else "float32" for name in table}
    table = table.astype(types)
    pq.write_table(
        pa.Table.from_pandas(table, preserve_index=False).replace_schema_metadata(),
        path,
        compression="zstd",
        compression_level=9,
        use_dictionary=[name for name in table if name not in XYZ],
        use_byte_stream_split=XYZ,
    )
