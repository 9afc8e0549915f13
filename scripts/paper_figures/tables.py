"""The paper's numbers beside ours, as Markdown."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxtrack import theory
from scripts.paper_figures.studies import SCANS

# p_1, p_u, p_x, p_s and p_l in MeV/c, as the paper prints them.
PRINTED = {
    "gas": ("0.112", "1277", "2.2", "0.024", "352"),
    "lar": ("1.739", "10614042", "149", "5.4", "2931742"),
    "silicon": ("0.239", "71098", "3542", "16.6", "19638"),
}
MEASURES = ("mean", "median", "mean_s", "rms", "spread", "rms_s", "straight", "coverage")


def report(results: dict[str, dict[str, Any]]) -> str:
    parts = [momenta(), *(scan(name, results[name]) for name in SCANS), remarks(results)]
    return "\n\n".join(parts)


def momenta() -> str:
    columns: dict[str, Iterable[str]] = {"MeV/c": ("p_1", "p_u", "p_x", "p_s", "p_l")}
    for name, printed in PRINTED.items():
        ours = map(float, theory.characteristic_momenta(name))
        columns[f"{name}: paper"] = printed
        columns[f"{name}: ours"] = [f"{p:.0f}" if p > 1000 else f"{p:.4g}" for p in ours]
    return markdown(columns)


def scan(name: str, study: dict[str, Any]) -> str:
    p = study["p"]
    values = {
        "heuristic": theory.heuristic_resolution(name, p, views=1).value,
        "bound": theory.uniform_bound(name, p, views=1),
    } | {measure: study[measure] for measure in MEASURES}
    columns = {key: [f"{x:.4f}" for x in np.asarray(column)] for key, column in values.items()}
    return markdown({f"{name}: p": [f"{x:g}" for x in p]} | columns)


def remarks(results: dict[str, dict[str, Any]]) -> str:
    lines = []
    for name in ("position", "innovation"):
        worst = np.abs(results["filter"][name] / results["filter"][f"expected_{name}"] - 1).max()
        lines.append(f"The rms {name} residual is within {worst:.2%} of the filter's own.")
    width, p = results["width"]["width"], results["width"]["p"]
    lines.append(
        f"Width of p(s): mean {width.mean():.4f}; rms of ln p {np.log(p).std():.4f}, of p / 50"
        f" {p.std() / 50:.4f}; correlation of width and p {np.corrcoef(width, p)[0, 1]:.2f}."
    )
    study = results["parametric"]
    usable = study["bound"] < 0.3
    for found, expected in (("rms", "heuristic"), ("spread", "heuristic"), ("rms_s", "bound")):
        low, middle, high = np.quantile((study[found] / study[expected])[usable], [0.05, 0.5, 0.95])
        lines.append(
            f"Parametric study, {usable.sum()} points with a bound under 30%: {found} / {expected}"
            f" has the median {middle:.3f}, and 90% lie from {low:.3f} to {high:.3f}."
        )
    return "\n".join(lines)


def markdown(columns: dict[str, Any]) -> str:
    rows = [list(columns), ["---"] * len(columns), *zip(*columns.values(), strict=True)]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
