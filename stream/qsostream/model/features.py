"""From a light curve's measures to the quantities that are published, and the features that are scored."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from qsostream.errors import QsostreamError
from qsostream.science.compiled import Array, Measures
from qsostream.science.measures import MERGED
from qsostream.science.photometry import EXTINCTION
from qsostream.science.points import BANDS, SDSS_BANDS, G, I, R, U
from qsostream.surveys.profile import Survey

Quantities = dict[str, Array]  # one value an object under each name, NaN where unknown

COLOURS = ("u_g", "g_r", "r_i", "i_z")
SINGLE_COLOURS = tuple(f"single_{name}" for name in COLOURS)
_MAIN_BANDS = np.isin(np.arange(MERGED + 1), [G, R])
SLOPES = ("auPar", "agPar")


def quantities_of(measures: Measures, ebv: Array, survey: Survey) -> Quantities:
    """Colours and `dereddened_i` are in the SDSS system, and corrected where E(B-V) is known."""
    result: Quantities = {}
    extinction = np.nan_to_num(ebv)[:, None] * EXTINCTION
    for field, names in (("single_mag", SINGLE_COLOURS), ("mag", COLOURS)):
        mags = survey.sdss_magnitudes(measures[field]) - extinction
        result |= dict(zip(names, -np.diff(mags, axis=1).T, strict=True))
    result["dereddened_i"] = mags[:, I]
    columns = {"coadd_{}": "mag", "coadd_{}_err": "mag_err", "A_{}": "A", "gamma_{}": "gamma", "n_{}": "good"}
    for name, field in columns.items():
        result |= dict(zip(map(name.format, BANDS), measures[field].T, strict=False))
    result |= {f"{name}_gri": measures[name][:, MERGED] for name in ("drw_tau", "drw_sigma", "drw_evidence")}
    for name, number in zip(SLOPES, (U, G), strict=True):
        result[name] = measures["slope"][:, number]
        result[f"{name}_err"] = measures["slope_err"][:, number]
        # Other surveys measure refraction against other references, so their slopes are only published.
        result[f"sdss_{name}"] = result[name] if survey.sdss_refraction else np.full(len(ebv), np.nan)
    result["swing"] = np.fmin(measures["swing"][:, G], measures["swing"][:, R])  # a real outburst shows in both
    # A light curve is as old as its better-sampled band of g and r; any band serves if it has neither.
    has_main = (measures["epochs"][:, [G, R]] > 0).any(axis=1, keepdims=True)
    counted = _MAIN_BANDS | ~has_main
    result["epochs"] = (measures["epochs"] * counted).max(axis=1)
    result["baseline"] = (np.nan_to_num(measures["baseline"]) * counted).max(axis=1)
    return result


def select(quantities: Quantities, rows: Array) -> Quantities:
    return {name: values[rows] for name, values in quantities.items()}


def join(parts: Sequence[Quantities]) -> Quantities:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _same(values: Array) -> Array:
    return values


def _log_amplitude(values: Array) -> Array:
    return np.log10(values + 0.003)  # below a few millimagnitudes, all amplitudes mean "steady"


def _log_error(values: Array) -> Array:
    return np.log10(np.clip(values, 0.015, 0.5))  # says only how far u-g can be trusted


# Each feature: the quantity that it comes from, and how.
FEATURES: dict[str, tuple[str, Callable[[Array], Array]]] = {
    **{name: (name, _same) for name in (*COLOURS, *SINGLE_COLOURS)},
    **{f"{kind}_{band}": (f"{kind}_{band}", _same) for band in SDSS_BANDS for kind in ("A", "gamma")},
    **{f"log_A_{band}": (f"A_{band}", _log_amplitude) for band in SDSS_BANDS},
    "drw_evidence_gri": ("drw_evidence_gri", np.arcsinh),
    **{f"log_drw_{name}_gri": (f"drw_{name}_gri", np.log10) for name in ("sigma", "tau")},
    "log_err_u": ("coadd_u_err", _log_error),
    **{name: (f"sdss_{name}", _same) for name in SLOPES},
}


def check_features(names: Sequence[str]) -> None:
    for name in names:
        if name not in FEATURES:
            raise QsostreamError(f"'{name}' is not a feature; the features are {', '.join(FEATURES)}")


def feature_matrix(quantities: Quantities, names: Sequence[str]) -> Array:
    return np.array([FEATURES[name][1](quantities[FEATURES[name][0]].astype(float)) for name in names]).T


def fitted_bands_needed(names: Sequence[str]) -> str:
    """The bands of which one must have a variability fit before these features are scored."""
    used = {name[-1] for name in names if re.fullmatch(r".*(A|gamma)_.", name)}
    used |= {"g", "r"} if any(name.endswith("_gri") for name in names) else set()
    return "".join(band for band in BANDS if band in used) or BANDS
