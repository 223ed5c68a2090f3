import base64
import re

from sarforge_eval.ranking import RANKING, Ranking, Trial
from sarforge_eval.report import write_report


def test_a_sweeps_charts_have_plain_labels_and_its_values_stay_text(tmp_path):
    trials = [
        Trial(
            number=number,
            values={"method.lambda_height": weight, "method.note": "<b>$x$"},
            status="finished",
            probes=[{"step": 1, "f1": number / 3, "log_rmse": 0.4}],
        )
        for number, weight in enumerate([0.001, 0.1, 1])
    ]
    (tmp_path / RANKING).write_text(Ranking.of(trials, "f1", True).model_dump_json())
    write_report([tmp_path])
    page = (tmp_path / "report.html").read_text()
    charts = [base64.b64decode(c).decode() for c in re.findall(r'svg\+xml;base64,([^"]+)', page)]
    assert len(charts) == 3 and "F1 against height error" in page and "<b>$x$" not in page
    assert ">0.01<" in charts[0] and "mathdefault" not in charts[0]
