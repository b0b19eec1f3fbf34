"""The names that people give to columns."""

import re
from collections.abc import Iterable

ALIASES = {
    # In SDSS an objID names one epoch, and a thingId the object.
    "id": "objectid diaobjectid thingid id oid objid dbid parentid object obj name objectname sourceid source target",
    "time": "mjd midpointmjdtai mjdobs obsmjd hmjd jd hjd bjd juliandate obsjd time date dateobs obsdate "
    "datetime timestamp utc epoch t",
    "band": "band filter passband filt filtername filtercode fid bandpass flt",
    "mag": "mag magnitude psfmag m",
    "mag_err": "magerr magerror magnitudeerror magnitudeerr emag errmag sigmag magunc magsigma sigmamag "
    "psfmagerr dmag merr err error sigma uncertainty",
    "ra": "ra radeg raj2000 ra2000 rightascension raicrs alpha",
    "dec": "dec decdeg decl dej2000 decj2000 dec2000 declination deicrs de dedeg delta",
    "ebv": "ebv ebmv ebminusv mwebv sfdebv",
    "seeing": "seeing fwhm psffwhm",
    "flagged": "flagged bad",
    "label": "label class",
    "redshift": "redshift zspec specz zqso",
}
_PLAIN = "airmass offsetra offsetdec simulated au rext type flags z w1 w2 j h k ks ug gr ri iz aupar agpar kcorr"
_BY_BAND = r"(psfmag(err)?|offset(ra|dec)|airmass|psffwhm|tai|extinction)?[ugriz](mag)?"
_KNOWN = {*" ".join([*ALIASES.values(), _PLAIN]).split()}
_UNITS = re.compile(r"(?<=\w)\s?(\((?:[^()]|\([^()]*\))*\)|\[[^]]*\])")


def without_units(header: str) -> str:
    return _UNITS.sub("", re.sub(r"(?i)\bE\(B-V\)", "ebv", header))


def simplify(name: str) -> str:
    """A column name without case, punctuation or a unit in brackets.

    >>> simplify("Mag_Err (mag)"), simplify("E(B-V)")
    ('magerr', 'ebv')
    """
    return re.sub(r"[\W_]", "", without_units(name).casefold())


def spellings(column: str) -> list[str]:
    """The simplified names that a column may go by, best first."""
    return ALIASES[column].split() if column in ALIASES else [simplify(column)]


def count_known(names: Iterable[str]) -> int:
    return sum(name in _KNOWN or bool(re.fullmatch(_BY_BAND, name)) for name in set(map(simplify, names)))
