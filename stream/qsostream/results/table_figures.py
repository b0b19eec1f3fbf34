"""Figures of the tables that `evaluate` and `population` make."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from qsostream.results.csv_files import write_rows
from qsostream.results.figures import MUTED, QUASAR, legend, panels, save, say_instead
from qsostream.training.evaluation import Rows


def _groups(rows: Rows, *keys: str) -> Iterator[tuple[tuple[Any, ...], dict[str, np.ndarray]]]:
    for values in dict.fromkeys(tuple(row[key] for key in keys) for row in rows):
        members = [row for row in rows if tuple(row[key] for key in keys) == values]
        yield values, {name: np.array([row[name] for row in members]) for name in members[0]}


def _pairing(quasars: str, others: str) -> str:
    return f"{quasars} quasars, {others} non-quasars"


def _selection_figure(tables: dict[str, Rows], class_ratio: float) -> Figure:
    figure, axes = panels(2, 2, sharex="col")
    labels = {"by_redshift": "redshift (z_phot, for efficiency)", "by_magnitude": "i"}
    for column, (name, label) in enumerate(labels.items()):
        for (quasars,), columns in _groups(tables[name], "quasars"):
            centres, first = np.unique((columns["low"] + columns["high"]) / 2, return_index=True)
            axes[column].plot(centres, columns["completeness"][first], "o-", label=f"{quasars} quasars")
        for (quasars, others), columns in _groups(tables[name], "quasars", "non_quasars"):
            centres = (columns["low"] + columns["high"]) / 2
            axes[2 + column].plot(centres, columns["efficiency"], "o-", label=_pairing(quasars, others))
        axes[2 + column].set(xlabel=label)
    axes[0].set(ylabel="completeness")
    axes[2].set(ylabel=f"efficiency at {class_ratio:.3g} to 1")
    legend(axes[0])
    legend(axes[2])
    return figure


def _discovery_figure(tables: dict[str, Rows]) -> Figure:
    figure, axes = panels(2, 2, sharex="col")
    for (sample, label, clock), columns in _groups(tables["discovery"], "sample", "class", "clock"):
        panel = axes[(clock == "epochs") + 2 * (label != "quasar")]
        panel.plot(columns["reached"], 100 * columns["candidates"], "o-", label=f"{sample} {label}".replace("$", r"\$"))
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
    for (days, epochs, quasars, others), columns in groups:
        panel = axes[stages.index((days, epochs))]
        panel.plot([0, 1], [0, 1], color=MUTED, lw=0.8)
        colour = "C0" if others == "simulated" else "C1"
        panel.plot(columns["predicted"], columns["observed"], "o-", color=colour, label=_pairing(quasars, others))
        panel.set_title(f"from {days} days, {epochs} epochs", fontsize="medium")
    if entries := {line.get_label(): line for panel in axes for line in panel.lines if line.get_marker() == "o"}:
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
    for number, ((name,), columns) in enumerate(_groups(rows, "redshifts")):
        axes.errorbar(
            columns["i"], columns["corrected"], columns["error"], fmt="o", color=f"C{number}", label=name, ms=4
        )
        axes.plot(columns["i"], columns["raw"], "o", mfc="none", color=f"C{number}", ms=7, mew=0.6)
    axes.set(yscale="log", xlabel="i", ylabel="candidates per deg² per 0.25 mag")
    axes.set_title(f"Number counts, {rows[0]['sample']} data (rings are uncorrected)", fontsize="medium")
    legend(axes)
    return figure


def _luminosity_figure(rows: Rows) -> Figure:
    figure, axes = panels(3, 4, (3.0, 2.5), sharex=True, sharey=True)
    marks = {"whole": ("o", QUASAR), "partial": ("o", "none"), "lower limit": ("^", "none")}
    slices = sorted({(row["z_low"], row["z_high"]) for row in rows})
    for (low, high, kind), columns in _groups(rows, "z_low", "z_high", "bin"):
        panel = axes[slices.index((low, high))]
        marker, fill = marks[kind]
        panel.errorbar(
            columns["M_i"], columns["phi"], columns["phi_error"], fmt=marker, mfc=fill, color=QUASAR, ms=4, lw=0.8
        )
        panel.set_title(f"{low:g} < z < {high:g}", fontsize="medium")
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
