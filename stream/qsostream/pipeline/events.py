"""Typed events. Every field is described, with its unit, in the schema of its topic. Unknown values are None."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class Event:
    """What every event about an object carries."""

    event_id: str
    object_id: str
    survey: str
    ra: float
    dec: float
    mjd: float
    model_id: str
    simulated: bool
    qso_prob: float
    features: list[str]
    flags: list[str]
    epochs: int
    baseline: float
    z_phot: float | None


@dataclass(frozen=True, kw_only=True)
class Classification(Event):
    """An object's score after one message."""

    candidate: bool
    n_u: int
    n_g: int
    n_r: int
    n_i: int
    n_z: int
    n_y: int
    coadd_u: float | None
    coadd_g: float | None
    coadd_r: float | None
    coadd_i: float | None
    coadd_z: float | None
    coadd_y: float | None
    u_g: float | None
    g_r: float | None
    r_i: float | None
    i_z: float | None
    A_u: float | None
    gamma_u: float | None
    A_g: float | None
    gamma_g: float | None
    A_r: float | None
    gamma_r: float | None
    A_i: float | None
    gamma_i: float | None
    A_z: float | None
    gamma_z: float | None
    A_y: float | None
    gamma_y: float | None
    drw_tau_gri: float | None
    drw_sigma_gri: float | None
    drw_evidence_gri: float | None
    auPar: float | None
    agPar: float | None


@dataclass(frozen=True, kw_only=True)
class Candidate(Event):
    """An object has become a candidate, or has stopped being one."""

    status: Literal["candidate", "retracted"]
    coadd_r: float | None


@dataclass(frozen=True, kw_only=True)
class Photoz(Event):
    """A candidate's redshift. Each PDF is given as twenty equally likely values."""

    z_phot: float
    z_phot_low: float
    z_phot_high: float
    z_phot_prob: float
    z_phot_quantiles: list[float]
    photoz_ugriz_best: float | None
    photoz_ugriz_quantiles: list[float]
    photoz_astrometry_best: float | None
    photoz_astrometry_quantiles: list[float]
    photoz_added_best: float | None
    photoz_added_quantiles: list[float]


@dataclass(frozen=True, kw_only=True)
class Change(Event):
    """A present or former candidate has flared, faded or changed state. `size` is positive for a brightening."""

    kind: Literal["flare", "fade", "state_change"]
    size: float
    significance: float
    onset_mjd: float
    bands: list[str]
    coadd_r: float | None


@dataclass(frozen=True, kw_only=True)
class DeadLetter:
    """A message that could not be used, and why."""

    event_id: str
    reason: str
    stage: str
    source_topic: str
    source_partition: int
    source_offset: int
    size: int
    key: bytes | None
    value: bytes | None
