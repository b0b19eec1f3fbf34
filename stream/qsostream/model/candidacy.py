"""When an object is announced and when it is retracted, with a gap between the two so that it does not flap."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qsostream.model.features import Quantities
from qsostream.science.compiled import Array, Measures, Summaries, kernel
from qsostream.science.variability.changes import EPISODES, NO_CHANGE, follow_episodes

THRESHOLD = 0.5  # for the catalog's label
YOUNG_DAYS, SPARSE_EPOCHS = 270, 25
_DEPARTING = 0.2  # mag: a flare may be starting
_EPISODE_DAYS = 800


@dataclass(frozen=True)
class Candidacy:
    """The defaults are the rule of a model without a second stage."""

    announce_above: float = THRESHOLD
    retract_below: float = 0.3
    young_announce_above: float = THRESHOLD  # within one season, in which a host or a supernova can pass for a quasar
    sparse_announce_above: float = THRESHOLD  # an older one of few epochs has had few chances to be wrong
    established_days: float = math.inf  # a candidate of this age is not retracted during a flare


class History(NamedTuple):
    """One value a score."""

    standing: Array  # whether the object is a candidate after it
    switched: Array  # whether this score announced or retracted it
    change: Array  # the kind of episode that a present or former candidate opened with it, or NO_CHANGE


def unannounced(count: int) -> Summaries:
    """The part of a summary that `follow_candidacy` uses, for objects with no past."""
    summaries = np.zeros(count, [("candidate", "u1"), ("announced", "f8"), ("episodes", EPISODES)])
    summaries["announced"] = np.nan
    return summaries


@kernel
def _follow(
    summaries: Summaries,
    owners: Array,
    mjd: Array,
    measures: Measures,
    passes: Array,
    fails: Array,
    vetoed: Array,
    established_days: float,
    out: History,
) -> None:
    for k in range(len(owners)):
        summary, quick = summaries[owners[k]], measures[k]["quick"]
        episodes = summary["episodes"]
        kind = follow_episodes(episodes, quick, measures[k]["slow"], mjd[k])
        if summary["candidate"]:
            in_episode = abs(quick["size"]) > _DEPARTING or mjd[k] - episodes["opened"] < _EPISODE_DAYS
            is_established = mjd[k] - summary["announced"] > established_days
            out.switched[k] = fails[k] and (vetoed[k] or not (in_episode and is_established))
        elif passes[k]:
            out.switched[k], summary["announced"] = True, mjd[k]
        summary["candidate"] = out.standing[k] = (summary["candidate"] != 0) != out.switched[k]
        out.change[k] = NO_CHANGE if np.isnan(summary["announced"]) or vetoed[k] else kind


def follow_candidacy(
    rule: Candidacy,
    summaries: Summaries,
    owners: Array,
    mjd: Array,
    measures: Measures,
    probability: Array,
    quantities: Quantities,
    vetoed: Array,
) -> History:
    """Go through scores in order, bringing their owners' `candidate`, `announced` and `episodes` up to date.

    A probability of NaN changes no status.
    """
    ages = [quantities["baseline"] < YOUNG_DAYS, quantities["epochs"] < SPARSE_EPOCHS]
    passes = probability > np.select(ages, [rule.young_announce_above, rule.sparse_announce_above], rule.announce_above)
    history = History(np.zeros(len(owners), bool), np.zeros(len(owners), bool), np.zeros(len(owners), np.uint8))
    fails = probability < rule.retract_below
    _follow(summaries, owners, mjd, measures, passes, fails, vetoed, float(rule.established_days), history)
    return history
