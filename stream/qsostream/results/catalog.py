"""The catalog: one row for every object seen, worked out from its stored light curve and the model."""

from collections.abc import Callable

import numpy as np

from qsostream.model.candidacy import THRESHOLD
from qsostream.model.classifier import BIN_EDGES, Classifier, Scores
from qsostream.model.features import COLOURS, Quantities, feature_matrix
from qsostream.model.file import Model
from qsostream.model.flags import FLAGS, distinct_lists, flag_matrix
from qsostream.model.redshifts import Redshifts, infrared_colours
from qsostream.pipeline.state.deployment import Deployment
from qsostream.pipeline.state.objects import States
from qsostream.results.columns import COLUMNS
from qsostream.science import cuts
from qsostream.science.compiled import Array
from qsostream.science.details import band_details
from qsostream.science.points import BANDS, SDSS_BANDS
from qsostream.science.redshift import main_peaks, quantiles
from qsostream.science.structure_errors import structure_errors
from qsostream.surveys.external import ExternalTables
from qsostream.surveys.profile import Survey, rules_of

Catalog = dict[str, Array]

MOST_ROWS_WITH_VECTORS = 50_000  # PDFs and bins take 6 kB a row, eight times the rest
_DOUBLES = ("ra", "dec", "last_mjd", "star_dens", "qso_dens")


def origin_of(catalog: Catalog) -> str:
    if not catalog["simulated"].any():
        return "real"
    return "simulated" if catalog["simulated"].all() else "partly simulated"


def _joined_names(names: list[str], chosen: Array) -> Array:
    lists, codes = distinct_lists(names, chosen)
    return np.array([" ".join(picked) for picked in lists], object)[codes]


def _photometry(states: States, surveys: list[Survey]) -> Catalog:
    measures = np.ascontiguousarray(states.summaries["measures"])
    errors, walks = band_details(states.curves, measures, rules_of(surveys))
    columns = {}
    for number, band in enumerate(BANDS):
        columns[f"A_{band}_err"], columns[f"gamma_{band}_err"] = errors[:, number].T
        columns[f"drw_tau_{band}"], columns[f"drw_sigma_{band}"], columns[f"drw_evidence_{band}"] = walks[:, number].T
    for number, band in enumerate(SDSS_BANDS):
        columns[band] = measures["single_mag"][:, number]
        columns[f"{band}Err"] = measures["single_err"][:, number]
    return columns


def _classification(classifier: Classifier, scores: Scores) -> Catalog:
    bins = classifier.score_bins(scores)
    chances = np.nan_to_num(bins.probability, nan=-1)
    largest = np.where(chances.max(axis=1) < 0, np.nan, chances.max(axis=1))
    return {
        "candidate_label": ((scores.probability > THRESHOLD) | (largest > THRESHOLD)).astype(np.int16),
        "qso_prob": scores.probability,
        "star_dens": np.exp(scores.log_other_density),
        "qso_dens": np.exp(scores.log_quasar_density),
        "qso_prob_bins": bins.probability,
        "star_dens_bins": np.exp(bins.log_other_density),
        "qso_dens_bins": np.exp(bins.log_quasar_density),
        "qso_prob_max": largest,
        "qso_prob_max_bin": np.where(np.isnan(largest), np.nan, BIN_EDGES[chances.argmax(axis=1)] + 0.1),
        "features": _joined_names(classifier.features, np.isfinite(scores.features) & (scores.stage >= 0)[:, None]),
    }


def _redshifts(redshifts: Redshifts, quantities: Quantities, matches: Catalog) -> Catalog:
    best = redshifts.best_pdfs(quantities)
    best[np.isnan(feature_matrix(quantities, COLOURS)).all(axis=1)] = np.nan
    columns = redshifts.estimates(best) | {"z_phot_pdf": best}
    infrared = infrared_colours(quantities, matches["J"], matches["H"], matches["KS"])
    for name, pdfs in redshifts.paper_pdfs(quantities, infrared).items():
        for part, values in zip(("best", "low", "high", "prob"), main_peaks(pdfs), strict=True):
            columns[f"photoz_{name}_{part}"] = values
        columns[f"photoz_{name}_pdf"] = pdfs
    added = columns["photoz_added_max_bin"] = columns["photoz_added_best"]
    columns["photoz_added_max"] = columns["photoz_added_pdf"].max(axis=1)
    columns["gi_sigma"] = redshifts.gi_sigma(quantities, np.where(np.isnan(added), columns["photoz_ugriz_best"], added))
    return columns


def _compact(name: str, values: Array) -> Array:
    if values.dtype.kind in "ub":
        return values.astype(np.int16)
    return values.astype(np.float64 if name in _DOUBLES else np.float32) if values.dtype.kind == "f" else values


def catalog_rows(
    states: States, model: Model, known: dict[str, Survey], external: ExternalTables | None = None
) -> Catalog:
    summaries = states.summaries
    surveys = [known[name] for name in states.survey_names]
    quantities = model.quantities(summaries["measures"], summaries, surveys)
    scores = model.classifier.score(quantities)
    matches = (external or ExternalTables()).columns(summaries["ra"], summaries["dec"])
    columns = quantities | matches | _photometry(states, surveys) | _classification(model.classifier, scores)
    columns |= _redshifts(model.redshifts, quantities, matches)
    columns |= {name: summaries[name] for name in ("ra", "dec", "simulated")}
    columns |= {
        "id": np.array(states.ids, object),
        "WISEcut_label": cuts.wise_cut(quantities["dereddened_i"], matches["W1"], matches["W2"]),
        "WDcut_label": cuts.white_dwarf_cut(quantities["g_r"], quantities["r_i"]),
        "last_mjd": np.where(summaries["mjd"] > 0, summaries["mjd"], np.nan),
        "flags": _joined_names(list(FLAGS), flag_matrix(quantities, scores)),
        "survey": np.array([survey.name for survey in surveys], object),
        "model_id": np.full(len(surveys), model.id, object),
    }
    return {name: _compact(name, columns[name]) for name in COLUMNS if name in columns}


def load_kernels(model: Model) -> None:
    """Compile the kernels of a catalog, or read them from the cache, ahead of need."""
    stage = model.classifier.stages[-1]
    times = np.arange(10.0)
    stage.densities[0].log_density(stage.quasars[:1].astype(float))
    catalog_rows(States.unpack([], []), model, {})
    quantiles(np.zeros((0, 1), np.float32))
    structure_errors(times, times, times + 1, 1.0, 0.5)


def build_catalog(
    deployment: Deployment,
    external: ExternalTables | None = None,
    vectors: bool | None = None,
    on_rows: Callable[[int], None] = lambda _: None,
) -> Catalog:
    """In order of id. Unless `vectors` says otherwise, only a small catalog has the columns of PDFs and bins."""
    if vectors is None:
        vectors = sum(partition.progress().objects for partition in deployment.partitions()) <= MOST_ROWS_WITH_VECTORS
    model, surveys = deployment.model(), deployment.surveys()

    def rows_of(page: States) -> Catalog:
        rows = catalog_rows(page, model, surveys, external)
        on_rows(len(page.ids))
        return {name: values for name, values in rows.items() if vectors or values.ndim == 1}

    parts = [rows_of(page) for page in deployment.pages()] or [rows_of(States.unpack([], []))]
    order = np.argsort(np.concatenate([part["id"] for part in parts]), kind="stable")
    return {name: np.concatenate([part.pop(name) for part in parts])[order] for name in list(parts[0])}
