"""Tables 2 to 4 of Peters et al. (2015), for any labelled set: self-tests that use no trained model."""

import logging

import numpy as np

from qsostream.errors import QsostreamError
from qsostream.model import self_test
from qsostream.model.classifier import BIN_EDGES
from qsostream.model.evaluation import Rows, efficiency, share
from qsostream.model.features import COLOURS, SINGLE_COLOURS, Quantities, select
from qsostream.model.file import Model
from qsostream.model.training import RECIPES, labelled_rows
from qsostream.surveys.light_curves import LightCurves

log = logging.getLogger(__name__)

_COLOUR_SETS = {"none": (), "single epoch": SINGLE_COLOURS, "coadded": COLOURS}
_BAND_SETS = ("", "u", "g", "r", "i", "z", "gr", "ri", "gri")
_PRIOR = RECIPES["paper"].prior


def _origins(quantities: Quantities) -> list[tuple[str, np.ndarray]]:
    found = (("real", ~quantities["simulated"]), ("simulated", quantities["simulated"]))
    return [(origin, members) for origin, members in found if members.any()]


def _feature_test(quantities: Quantities, features: tuple[str, ...], class_ratio: float) -> tuple[Rows, Rows]:
    sample, rows = labelled_rows(quantities, features)
    bandwidths = self_test.paper_bandwidths(sample, _PRIOR)
    keep = self_test.cleaned(sample, bandwidths, _PRIOR)
    removed = select(quantities, rows[~keep])
    sample = sample.take(keep)
    own = select(quantities, rows[keep])
    correct = self_test.self_test(sample, bandwidths, _PRIOR) == sample.is_quasar
    fractions: Rows = []
    merits: Rows = []
    for origin, members in _origins(own):
        for name, side in (("non-quasars", ~sample.is_quasar), ("quasars", sample.is_quasar)):
            if len(hits := correct[members & side]):
                cleaned_out = (removed["simulated"] == (origin == "simulated")).sum() * (name != "quasars")
                counts = {
                    "correct": hits.sum(),
                    "total": len(hits),
                    "fraction": share(hits),
                    "cleaned_out": cleaned_out,
                }
                fractions.append({"sample": origin, "class": name} | counts)
    for quasars in (row for row in fractions if row["class"] == "quasars"):
        for others in (row for row in fractions if row["class"] != "quasars"):
            purity = efficiency(quasars["fraction"], 1 - others["fraction"], class_ratio)
            names = {"quasars": quasars["sample"], "non_quasars": others["sample"]}
            merits.append(names | {"completeness": quasars["fraction"], "efficiency": purity})
    return fractions, merits


def _bin_test(quantities: Quantities) -> Rows:
    sample, rows = labelled_rows(quantities, RECIPES["paper"].features)
    bandwidths = self_test.paper_bandwidths(sample, _PRIOR)
    keep = self_test.cleaned(sample, bandwidths, _PRIOR)
    sample, own = sample.take(keep), select(quantities, rows[keep])
    bins = self_test.redshift_bins(
        np.where(sample.is_quasar, own["redshift"], np.nan), sample.features[:, : len(COLOURS)]
    )
    quasars = sample.take(sample.is_quasar)
    widenings = self_test.bin_widenings(sample, bins, bandwidths, _PRIOR)
    own, table = select(own, sample.is_quasar), []
    for number, selected in self_test.bin_selections(sample, bins, bandwidths, _PRIOR, widenings, quasars).items():
        low, high = BIN_EDGES[number : number + 2]
        inside = (own["redshift"] > low) & (own["redshift"] <= high)
        for origin, members in _origins(own):
            row = {"sample": origin, "low": low, "high": high}
            for side, hits in (("inside", selected[members & inside]), ("outside", ~selected[members & ~inside])):
                row |= {f"{side}_correct": hits.sum(), f"{side}_total": len(hits), f"{side}_fraction": share(hits)}
            table.append(row)
    self_test.warn_of_thin_bins(widenings)
    return table


def paper_tables(model: Model, objects: LightCurves, class_ratio: float) -> dict[str, Rows]:
    """Of the model only the dust grid is used. Tests that lack data are left out, with a warning."""
    if min(objects.is_quasar.sum(), (~objects.is_quasar).sum()) < self_test.MIN_OBJECTS:
        log.warning("no self-tests: they need %d quasars and as many non-quasars", self_test.MIN_OBJECTS)
        return {}
    quantities = model.quantities(objects.measures(), objects.headers, [objects.survey] * len(objects))
    quantities |= {"is_quasar": objects.is_quasar, "redshift": objects.redshifts, "group": np.arange(len(objects))}
    quantities["simulated"] = objects.headers["simulated"] > 0
    tables: dict[str, Rows] = {"table2": [], "table3": [], "table4": []}
    try:
        tables["table4"] = _bin_test(quantities)
    except QsostreamError as error:
        log.warning("no Table 4: %s", error)
    for colours, names in _COLOUR_SETS.items():
        for bands in _BAND_SETS[not names :]:
            features = (*names, *(f"{kind}_{band}" for band in bands for kind in ("A", "gamma")))
            try:
                results = _feature_test(quantities, features, class_ratio)
            except QsostreamError as error:
                log.warning("no self-test of %s: %s", ", ".join(features), error)
                continue
            for table, rows in zip(("table2", "table3"), results, strict=True):
                tables[table] += [{"colours": colours, "variability": bands or "none"} | row for row in rows]
    return tables
