import qsostream
from qsostream.pipeline.topics import DETECTIONS
from support import cli, message, on_folder, one_line_error, work


def test_show_explains_an_object_by_id_or_position(finished_run, tmp_path):
    row = next(row for row in qsostream.read_catalog(finished_run) if row["candidate_label"])
    shown = cli("show", "--at", row["ra"], row["dec"], "--run", finished_run, "--plot", tmp_path / "o.png").stdout
    assert f"{row['id']}\nQuasar candidate: probability {row['qso_prob']:.3f}" in shown
    assert "(simulated)" in shown
    assert (tmp_path / "o.png").read_bytes().startswith(b"\x89PNG")
    assert "no object has the id 'x'" in one_line_error("show", "x", "--run", finished_run)


@on_folder
def test_show_says_why_there_is_no_verdict(broker, deployment, redis, namespace, tmp_path):
    broker.send({DETECTIONS: [message("$\\x\x1b", [(54_300.3 + k, "g", 19.0 + (k == 5)) for k in range(10)])]})
    work(broker, deployment)
    shown = cli("show", "$\\x\x1b", "--redis", redis.url, "--namespace", namespace, "--plot", tmp_path / "o.svg").stdout
    assert "needs 10 good epochs in g or r, and has 9 in g" in shown
    assert "1 outlier" in shown
    assert "\x1b" not in shown
