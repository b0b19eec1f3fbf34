"""Derive the colour terms in the built-in profiles from filter curves.

    python tools/colour_terms.py composite_spectrum.txt

Quasars are the composite of Vanden Berk et al. (2001) at 0.4 < z < 3, tilted by a few spectral
indices. Stars are black bodies of 3,500 to 20,000 K. One line is fitted to both, with equal weight.
ZTF is calibrated against Pan-STARRS, whose curves stand in for its subset.
"""

import sys
from pathlib import Path

import numpy as np
from astropy import units
from astropy.modeling.models import BlackBody
from speclite.filters import load_filters

WAVES = np.arange(2800.0, 11600.0, 2.0)
SURVEYS = {
    "rubin": ("lsst2023", {"u": "u-g", "g": "g-r", "r": "r-i", "i": "i-z", "z": "i-z"}),
    "ztf": ("panstarrs", {"g": "g-r", "r": "g-r", "i": "r-i"}),
    "panstarrs": ("panstarrs", {"g": "g-r", "r": "g-r", "i": "r-i", "z": "i-z"}),
    "des": ("decamDR1", {"g": "g-r", "r": "r-i", "i": "i-z", "z": "i-z"}),
}


def magnitudes(spectra: np.ndarray, system: str, bands: str) -> dict[str, np.ndarray]:
    table = load_filters(*(f"{system}-{band}" for band in bands)).get_ab_magnitudes(spectra, WAVES)
    return {band: np.array(table[f"{system}-{band}"]) for band in bands}


def main(composite: Path) -> None:
    rows = [line.split() for line in composite.read_text().rpartition("-----\n")[2].splitlines()]
    wave, flux = np.array([row[:2] for row in rows if len(row) >= 2], float).T
    redshifts, tilts = np.arange(0.4, 3, 0.05), (-0.5, 0, 0.5)
    quasars = [np.interp(WAVES / (1 + z), wave, flux) * (WAVES / 5000) ** tilt for z in redshifts for tilt in tilts]
    temperatures = np.geomspace(3500, 20000, len(quasars)) * units.K
    stars = [BlackBody(temperature)(WAVES * units.AA).value / WAVES**2 for temperature in temperatures]
    spectra = np.array([*quasars, *stars])
    sdss = magnitudes(spectra, "sdss2010", "ugriz")
    for survey, (system, colours) in SURVEYS.items():
        subset = magnitudes(spectra, system, "".join(colours))
        print(f"# {survey}\n[to_sdss]")
        for band, colour in colours.items():
            x, y = subset[colour[0]] - subset[colour[2]], sdss[band] - subset[band]
            slope, offset = np.polyfit(x, y, 1)
            quasar_rms, star_rms = np.sqrt(((y - offset - slope * x) ** 2).reshape(2, -1).mean(axis=1))
            term = f'{{ colour = "{colour}", offset = {offset:.3f}, slope = {slope:.3f} }}'
            print(f"{band} = {term} # rms {quasar_rms:.3f} for quasars, {star_rms:.3f} for stars")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
