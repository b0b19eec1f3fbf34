import pandas as pd
import pytest
from astropy.table import Table

import qsostream
from qsostream.pipeline.topics import DETECTIONS
from support import message, work


def test_a_subscriber_from_now_sees_only_what_follows(broker, broker_url, namespace, deployment):
    visits = [message("a", [(54_300.3 + k, "g", 19.0)]) for k in range(12)]
    broker.send({DETECTIONS: visits[:11]})
    work(broker, deployment)
    events = qsostream.subscribe("classifications", broker_url, namespace=namespace, until_idle=0.5)
    broker.send({DETECTIONS: visits[11:]})
    work(broker, deployment)
    assert [event.n_g for event in events] == [12]


@pytest.mark.parametrize("convert", [pd.DataFrame, Table.from_pandas])
def test_classify_gives_what_the_stream_gives(survey, finished_run, convert):
    table, row = pd.read_csv(survey), qsostream.read_catalog(finished_run)[3]
    curve = table[table["object_id"] == row["id"]].drop(columns=["object_id", "ra", "dec"])
    verdict = qsostream.classify(convert(curve), ra=row["ra"], dec=row["dec"])
    assert (verdict.qso_prob, verdict.z_phot, verdict.row["A_g"]) == (row["qso_prob"], row["z_phot"], row["A_g"])
    with pytest.raises(qsostream.QsostreamError, match="holds 40 objects"):
        qsostream.classify(convert(table))
