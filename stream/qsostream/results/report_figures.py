"""The figures of a run's report. Their size does not grow with the catalog."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from qsostream.model.features import feature_matrix
from qsostream.model.file import Model
from qsostream.results.catalog import Catalog
from qsostream.results.figures import ACCENT, INK, MUTED, OTHER, QUASAR, as_data_url, legend, panels, say_instead
from qsostream.science.compiled import Array

_MOST_POINTS = 6000
_CONTOUR_CELLS = 70  # along each axis


def _some(rows: Array) -> Array:
    indices = np.flatnonzero(rows)
    return indices[:: len(indices) // _MOST_POINTS + 1]


def _scatter(axes: Any, catalog: Catalog, x: Array, y: Array) -> None:
    chosen = catalog["candidate_label"] == 1
    size = float(np.clip(120 / np.sqrt(len(chosen) + 1), 1.5, 6))
    for rows, colour, label in ((_some(~chosen), OTHER, "others"), (_some(chosen), QUASAR, "candidates")):
        axes.plot(x[rows], y[rows], "o", ms=size, mew=0, alpha=0.6, color=colour, label=label)


def _contours(axes: Any, points: Array, limits: Any, style: str, label: str) -> None:
    counts, x, y = np.histogram2d(points[:, 0], points[:, 1], _CONTOUR_CELLS, limits)
    cells = np.arange(_CONTOUR_CELLS)
    blur = np.exp(-0.5 * ((cells[:, None] - cells) / 1.5) ** 2)
    density = blur @ counts @ blur
    if density.any():
        ranked = np.sort(density.ravel())[::-1]
        levels = np.unique(ranked[np.searchsorted(np.cumsum(ranked) / ranked.sum(), [0.5, 0.9])])
        centres = ((edges[1:] + edges[:-1]) / 2 for edges in (x, y))
        axes.contour(*centres, density.T, levels, colors=INK, linewidths=0.8, linestyles=style)
        axes.plot([], [], color=INK, lw=0.8, ls=style, label=label)


def _training_columns(points: Array, features: list[str]) -> dict[str, Array]:
    columns = dict(zip(features, points.astype(float).T, strict=True))
    if "A_g" in columns:  # the paper's recipe takes no logarithm
        columns["log_A_g"] = feature_matrix(columns, ["log_A_g"])[:, 0]
    return columns


def _plane(axes: Any, catalog: Catalog, model: Model, names: tuple[str, str], limits: Any) -> None:
    _scatter(axes, catalog, *feature_matrix(catalog, names).T)
    stage = model.classifier.stages[-1]
    for points, style, label in ((stage.quasars, "solid", "quasars"), (stage.others, "dashed", "non-quasars")):
        columns = _training_columns(points, model.classifier.features)
        if set(names) <= columns.keys():
            _contours(axes, np.transpose([columns[name] for name in names]), limits, style, f"training {label}")
    axes.set(xlim=limits[0], ylim=limits[1])
    legend(axes, markerscale=2)


def _colours(axes: Any, catalog: Catalog, model: Model) -> None:
    if np.isfinite(catalog["u_g"]).sum() >= 0.5 * np.isfinite(catalog["r_i"]).sum():
        _plane(axes, catalog, model, ("u_g", "g_r"), ((-0.6, 3.2), (-0.6, 1.9)))
        axes.set(xlabel="u − g", ylabel="g − r")
    else:
        _plane(axes, catalog, model, ("g_r", "r_i"), ((-0.6, 1.9), (-0.6, 1.9)))
        axes.set(xlabel="g − r", ylabel="r − i")


def _variability(axes: Any, catalog: Catalog, model: Model) -> None:
    _plane(axes, catalog, model, ("log_A_g", "gamma_g"), ((-2.6, 0.4), (-0.1, 2.1)))
    axes.set(xlabel="log (A_g + 0.003 mag)", ylabel="γ_g")


def _timeline(axes: Any, switches: Array) -> None:
    axes.set(xlabel="MJD", ylabel="objects")
    if not len(switches):
        say_instead(axes, "no candidate events")
        return
    times, steps = switches[np.argsort(switches[:, 0], kind="stable")].T
    shown = np.unique(np.linspace(0, len(times) - 1, 2000).astype(int))
    style = ".-" if len(times) < 50 else "-"
    for values, colour, label in ((steps, QUASAR, "standing candidates"), (steps < 0, ACCENT, "retractions so far")):
        axes.step(times[shown], np.cumsum(values)[shown], style, where="post", color=colour, label=label)
    axes.locator_params(axis="x", nbins=5)
    legend(axes)


def _redshifts(axes: Any, catalog: Catalog, truth: Array) -> None:
    chosen, edges = catalog["candidate_label"] == 1, np.arange(0, 5.05, 0.1)
    axes.stairs(np.histogram(catalog["z_phot"][chosen], edges)[0], edges, fill=True, color=QUASAR, label="z_phot")
    if np.isfinite(truth).any():
        axes.stairs(np.histogram(truth[chosen], edges)[0], edges, color=INK, label="known redshift")
    axes.set(xlabel="redshift", ylabel="candidates")
    legend(axes)


def _sky(axes: Any, catalog: Catalog) -> None:
    wrapped = (catalog["ra"] + 180) % 360 - 180
    crosses_zero = len(wrapped) and np.ptp(wrapped) < np.ptp(catalog["ra"])
    _scatter(axes, catalog, wrapped if crosses_zero else catalog["ra"], catalog["dec"])
    axes.invert_xaxis()
    axes.set(xlabel="right ascension (°)", ylabel="declination (°)")


def _completeness(axes: Any, catalog: Catalog, truth: Array) -> None:
    edges = np.arange(0, 5.1, 0.25)
    scored = np.isfinite(catalog["qso_prob"])
    found, known = (np.histogram(truth[rows], edges)[0] for rows in (catalog["candidate_label"] == 1, scored))
    axes.plot((edges[:-1] + 0.125)[known > 0], 100 * found[known > 0] / known[known > 0], "o-", color=QUASAR)
    axes.set(xlabel="known redshift", ylabel="scored quasars selected (%)", ylim=(0, 103))


def _accuracy(axes: Any, catalog: Catalog, truth: Array) -> None:
    rows = _some((catalog["candidate_label"] == 1) & np.isfinite(truth))
    axes.plot([0, 5], [0, 5], color=MUTED, lw=0.8)
    axes.plot(truth[rows], catalog["z_phot"][rows], "o", ms=3.5, mew=0, alpha=0.5, color=QUASAR)
    axes.set(xlabel="known redshift", ylabel="z_phot", xlim=(0, 5), ylim=(0, 5))


def report_figures(
    catalog: Catalog, model: Model, switches: Array, truth: Array, note: str
) -> Iterator[tuple[str, str]]:
    """Captions and images. `switches` has a row of time and ±1 for each candidate event; `truth` has redshifts."""
    drawings: list[tuple[str, Callable[..., None], tuple[Any, ...]]] = [
        ("Colours, over the contours that hold 50% and 90% of the training set", _colours, (catalog, model)),
        ("Variability in g, over the same contours", _variability, (catalog, model)),
        ("Candidates against survey time", _timeline, (switches,)),
        ("Redshifts of the candidates", _redshifts, (catalog, truth)),
        ("The sky", _sky, (catalog,)),
    ]
    if np.isfinite(truth).any():
        drawings += [
            ("Completeness", _completeness, (catalog, truth)),
            ("Photometric against known redshift", _accuracy, (catalog, truth)),
        ]
    for caption, draw, arguments in drawings:
        figure, (axes,) = panels(1, 1, (5.2, 3.9), layout=None)  # fixed margins draw twice as fast
        figure.subplots_adjust(0.14, 0.13, 0.94, 0.93)
        draw(axes, *arguments)
        axes.set_title(note, loc="right", fontsize="small", color=ACCENT)
        yield caption, as_data_url(figure)
