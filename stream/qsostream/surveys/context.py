"""What is known of a position before its light curve is: dust, Gaia and WISE."""

from dataclasses import dataclass

import numpy as np

from qsostream.surveys.detections import Detections
from qsostream.surveys.dust import DustMap, filled_ebv
from qsostream.surveys.external import ExternalTables, with_context


@dataclass
class SkyContext:
    dust: DustMap | None = None
    tables: ExternalTables | None = None

    def fill(self, detections: Detections) -> None:
        """Put it in the messages, so that the stream and a rebuild of it both have it."""
        headers = detections.headers
        if self.dust:
            headers["ebv"] = filled_ebv(headers, self.dust)
        if self.tables and (self.tables.gaia or self.tables.wise) and np.size(headers):
            detections.headers = with_context(headers, self.tables.columns(headers["ra"], headers["dec"]))
