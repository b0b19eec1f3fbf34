"""Classify a local HATS catalog of simulated Rubin-like light curves with LSDB, one partition at a time.

    pip install lsdb
    python tools/lsdb_example.py

It exits with 1 unless the partitions give the same probabilities as the whole table at once.
"""

import sys
import tempfile
from pathlib import Path

import lsdb
import numpy as np
import pandas as pd
from nested_pandas import NestedFrame

import qsostream
from servers import spawn


def simulated_objects(folder: Path) -> NestedFrame:
    """A row an object, in the layout of Rubin's HATS catalogs."""
    spawn("simulate", "--objects", 200, "--quasar-share", 0.3, "--out", folder / "simulated.parquet").wait()
    rows = pd.read_parquet(folder / "simulated.parquet").dropna(subset="mag").query("mag < 30")
    flux = 10 ** (0.4 * (31.4 - rows["mag"]))
    forced = rows[["ra", "dec", "simulated"]].assign(
        diaObjectId=pd.factorize(rows["object_id"])[0] + 1,
        midpointMjdTai=rows["mjd"],
        band=rows["band"].astype(str),
        psfFlux=flux,
        psfFluxErr=flux * rows["mag_err"] / 1.0857,
        psfDiffFlux=0.0,
    )
    base = ["ra", "dec", "simulated"]
    return NestedFrame.from_flat(forced, base, on="diaObjectId", name="diaObjectForcedSource").reset_index()


def main(folder: Path) -> bool:
    objects = simulated_objects(folder)
    lsdb.from_dataframe(objects, partition_rows=50, margin_threshold=None).write_catalog(folder / "hats")
    catalog = lsdb.open_catalog(folder / "hats")
    scored = catalog.map_partitions(qsostream.classify_all).compute().sort_values("id")
    print(f"{len(scored)} simulated objects in {catalog.npartitions} partitions")
    print(scored.nlargest(5, "qso_prob")[["id", "ra", "dec", "qso_prob", "z_phot"]])
    whole = qsostream.classify_all(objects)
    return np.allclose(scored["qso_prob"].to_numpy(float, na_value=np.nan), whole["qso_prob"], equal_nan=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not main(Path(scratch)))
