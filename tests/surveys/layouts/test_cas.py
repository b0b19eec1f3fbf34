import numpy as np
import pytest

from qsostream.surveys.inputs import read_inputs
from support import messages_of

CAS = f"""#Table1
objID,thingId,ra,dec,type,flags,TAI_u,TAI_g,psfMag_u,psfMag_g,psfMagErr_u,psfMagErr_g,offsetRa_u,offsetDec_u,airmass_u,psfFwhm_r,extinction_u
1,77,10,0,6,268435456,4695343200,4695343344,20,19,0.1,0.02,0.05,-0.02,1.3,1.2,0.5155
2,77,10,0,6,{(1 << 60) + (1 << 18)},4695429600,4695429744,20,19,0.1,0.02,0.05,-0.02,1.3,1.2,0.5155
3,77,10,0,3,0,4695516000,4695516144,20,19,0.1,0.02,0.05,-0.02,1.3,1.2,0.5155
"""


def test_a_cas_export_is_read_with_the_papers_cuts(tmp_path):
    (tmp_path / "export.csv").write_text(CAS)
    messages = messages_of(tmp_path)
    assert {m["object_id"] for m in messages} == {"77"}
    assert [[one["flagged"] for one in m["measurements"]] for m in messages] == [[False] * 2, [True] * 2, [True] * 2]
    u = messages[0]["measurements"][0]
    found = (u["mjd"], u["offset_ra"], u["offset_dec"], u["airmass"], u["seeing"], messages[0]["ebv"])
    assert found == pytest.approx((54344.25, 0.05, -0.02, 1.3, 1.2, 0.1))


def test_cas_offsets_are_not_used_without_a_time_of_day(tmp_path):
    text = "objID,ra,dec,mjd,psfMag_u,psfMagErr_u,offsetRa_u,offsetDec_u\n1,10,0,54344,20,0.1,0.05,0\n"
    (tmp_path / "export.csv").write_text(text)
    assert np.isnan(messages_of(tmp_path)[0]["measurements"][0]["offset_ra"])
    assert "time of day" in str(read_inputs([tmp_path]).tally.counts)


@pytest.mark.parametrize("by_band", ["", ",flags_u,flags_g"])
def test_a_dropouts_missing_peak_costs_no_band(tmp_path, by_band):
    rows = [
        f"1,10,0,{54344.3 + k},{1 << 46},{u},19,{error},0.02" for k, (u, error) in enumerate([(24.5, 0.9), (20, 0.05)])
    ]
    lines = ["objID,ra,dec,mjd,flags,psfMag_u,psfMag_g,psfMagErr_u,psfMagErr_g" + by_band]
    (tmp_path / "export.csv").write_text("\n".join(lines + [row + (by_band and f",{1 << 46},0") for row in rows]))
    flagged = [[one["flagged"] for one in message["measurements"]] for message in messages_of(tmp_path)]
    assert flagged == [[False, False], [True, not by_band]]
