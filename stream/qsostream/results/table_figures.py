"""Figures of the tables that `evaluate` and `population` make."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from qsostream.model.evaluation import Rows
from qsostream.results.csv_files import write_rows
from qsostream.results.figures import MUTED, QUASAR, legend, panels, save, say_instead


def _groups(rows: Rows, *keys: str) -> Iterator[tuple[tuple[Any, ...], dict[str, np.ndarray]]]:
    for values in dict.fromkeys(tuple(row[key] for key in keys) for row in rows):
        own = [row for row in rows if tuple(row[key] for key in keys) == values]
        yield values, {name: np.array([row[name] for row in own]) for name in own[0]}


def _pairing(quasars: str, others: str) -> str:
    return f"{quasars} quasars, {others} non-quasars"


def _selection_figure(tables: dict[str, Rows], class_ratio: float) -> Figure:
    figure, axes = panels(2, 2, sharex="col")
    labels = {"by_redshift": "redshift (z_phot, for efficiency)", "by_magnitude": "i"}
    for column, (name, label) in enumerate(labels.items()):
        for (quasars,), own in _groups(tables[name], "quasars"):
            centres, first = np.unique((own["low"] + own["high"]) / 2, return_index=True)
            axes[column].plot(centres, own["completeness"][first], "o-", label=f"{quasars} quasars")
        for (quasars, others), own in _groups(tables[name], "quasars", "non_quasars"):
            centres = (own["low"] + own["high"]) / 2
            axes[2 + column].plot(centres, own["efficiency"], "o-", label=_pairing(quasars, others))
        axes[2 + column].set(xlabel=label)
    axes[0].set(ylabel="completeness")
    axes[2].set(ylabel=f"efficiency at {class_ratio:.3g} to 1")
    legend(axes[0])
    legend(axes[2])
    return figure


def _discovery_figure(tables: dict[str, Rows]) -> Figure:
    figure, axes = panels(2, 2, sharex="col")
    for (sample, label, clock), own in _groups(tables["discovery"], "sample", "class", "clock"):
        place = axes[(clock == "epochs") + 2 * (label != "quasar")]
        place.plot(own["reached"], 100 * own["candidates"], "o-", label=f"{sample} {label}".replace("$", r"\$"))
    axes[0].set(ylabel="quasars that are candidates (%)")
    axes[2].set(ylabel="false candidates (% of class)", xlabel="days since first sight")
    axes[3].set(xlabel="good epochs")
    legend(axes[0])
    legend(axes[2])
    return figure


def _reliability_figure(tables: dict[str, Rows], prior: float) -> Figure:
    stages = sorted({(row["from_days"], row["from_epochs"]) for row in tables["reliability"]})
    count = max(len(stages), 1)
    figure, axes = panels(math.ceil(count / 4), min(count, 4), (3.2, 3.0), sharex=True, sharey=True)
    groups = _groups(tables["reliability"], "from_days", "from_epochs", "quasars", "non_quasars")
    for (days, epochs, quasars, others), own in groups:
        place = axes[stages.index((days, epochs))]
        place.plot([0, 1], [0, 1], color=MUTED, lw=0.8)
        colour = "C0" if others == "simulated" else "C1"
        place.plot(own["predicted"], own["observed"], "o-", color=colour, label=_pairing(quasars, others))
        place.set_title(f"from {days} days, {epochs} epochs", fontsize="medium")
    if entries := {line.get_label(): line for place in axes for line in place.lines if line.get_marker() == "o"}:
        figure.legend(entries.values(), entries, loc="outside upper center", ncols=2, frameon=False)
    if not stages:
        say_instead(axes[0], "needs both classes")
    for spare in axes[count:]:
        spare.set_axis_off()
    figure.supxlabel("qso_prob")
    figure.supylabel(f"share of quasars, at prior {1 - prior:.2g}")
    return figure


def _counts_figure(rows: Rows) -> Figure:
    figure, (axes,) = panels(1, 1, (6, 4.4))
    for number, ((name,), own) in enumerate(_groups(rows, "redshifts")):
        axes.errorbar(own["i"], own["corrected"], own["error"], fmt="o", color=f"C{number}", label=name, ms=4)
        axes.plot(own["i"], own["raw"], "o", mfc="none", color=f"C{number}", ms=7, mew=0.6)
    axes.set(yscale="log", xlabel="i", ylabel="candidates per deg² per 0.25 mag")
    axes.set_title(f"Number counts, {rows[0]['sample']} data (rings are uncorrected)", fontsize="medium")
    legend(axes)
    return figure


def _luminosity_figure(rows: Rows) -> Figure:
    figure, axes = panels(3, 4, (3.0, 2.5), sharex=True, sharey=True)
    marks = {"whole": ("o", QUASAR), "partial": ("o", "none"), "lower limit": ("^", "none")}
    slices = sorted({(row["z_low"], row["z_high"]) for row in rows})
    for (low, high, kind), own in _groups(rows, "z_low", "z_high", "bin"):
        place = axes[slices.index((low, high))]
        marker, fill = marks[kind]
        place.errorbar(own["M_i"], own["phi"], own["phi_error"], fmt=marker, mfc=fill, color=QUASAR, ms=4, lw=0.8)
        place.set_title(f"{low:g} < z < {high:g}", fontsize="medium")
    for spare in axes[len(slices) :]:
        spare.set_axis_off()
    for kind, (marker, fill) in marks.items():
        axes[-1].plot([], [], marker, mfc=fill, color=QUASAR, label=f"{kind} bin" if kind != "lower limit" else kind)
    legend(axes[-1], loc="center")
    axes[0].set(yscale="log")
    axes[0].invert_xaxis()
    figure.suptitle(f"Luminosity function, {rows[0]['sample']} data")
    figure.supxlabel("$M_i[z = 2]$")
    figure.supylabel("Φ (Mpc⁻³ mag⁻¹)")
    return figure


def write_evaluation(tables: dict[str, Rows], class_ratio: float, prior: float, folder: Path) -> None:
    for name, rows in tables.items():
        if rows:
            write_rows(rows, folder / f"{name}.csv")
    save(_selection_figure(tables, class_ratio), folder / "selection.png")
    save(_discovery_figure(tables), folder / "discovery.png")
    save(_reliability_figure(tables, prior), folder / "reliability.png")


def write_census(counts: Rows, function: Rows, folder: Path) -> None:
    for name, rows, draw in (
        ("number_counts", counts, _counts_figure),
        ("luminosity_function", function, _luminosity_figure),
    ):
        if rows:
            write_rows(rows, folder / f"{name}.csv")
            save(draw(rows), folder / f"{name}.png")
