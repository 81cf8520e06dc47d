"""A variogram as a table, a report and a picture."""

from typing import Any

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.gp.pair_sums import Variogram
from srinv_mpi.reporting.plots import literal, panels
from srinv_mpi.reporting.summary import with_error


def variogram_columns(found: Variogram) -> dict[str, Array]:
    names = "distance", "semivariance", "pairs", "model", "error", "low", "high"
    return {name: values for name in names if (values := getattr(found, name)) is not None}


def variogram_report(columns: dict[str, Array]) -> dict[str, Any]:
    bins = [
        dict(zip(columns, row, strict=True)) for row in np.transpose([*columns.values()]).tolist()
    ]

    def shown(each: dict[str, float]) -> str:
        if not each["pairs"]:
            return "no pairs"
        value, error = each["semivariance"], each["error"]
        text = with_error(value, error) if error else f"{value:.6g}"
        text += f"; the model has {each['model']:.4g}" if "model" in each else ""
        return text + f"; {each['pairs']:{'.3g' if error else ',.0f'}} pairs"

    lines = {f"{each['low']:.5g} to {each['high']:.5g}": shown(each) for each in bins}
    return {"bins": bins, "table": {"distance": "semivariance", **lines}}


def plot_variogram(path: str, columns: dict[str, Array], model: dict[str, Any]) -> None:
    """`model` is the report's."""
    distances, y = (
        columns["distance"],
        f"log {model['y']}" if model.get("transform") else model["y"],
    )
    with panels(path, [["whole"]], width=1.4) as (panel,):
        is_sampled = bool(np.nansum(columns["error"]))
        label = "data" + ", with the error of sampling the pairs" * is_sampled
        panel.errorbar(distances, columns["semivariance"], columns["error"], fmt="o", label=label)
        if "model" in columns:
            is_seen = columns["pairs"] > 0
            panel.plot(distances[is_seen], columns["model"][is_seen], "C3", label="model")
            y += ", less its trend"
        panel.legend(fontsize=8, loc="lower right")
        across = "distance (km)" if model.get("lonlat") else f"distance in {', '.join(model['x'])}"
        panel.set(xlabel=literal(across), ylabel=literal(f"semivariance of {y}"), title="Variogram")
        panel.set(xlim=(0, columns["high"][-1]), ylim=(0, None))
