import base64
import re

import numpy as np
from hcopy import voice

from hmmtorch.metrics.scoring import score
from hmmtorch.report.training import training_curves, training_report
from hmmtorch.results import Alignment, Word

HISTORY = [
    {"stage": "flat", "log_likelihood": -80.0, "gaussians": 10},
    {"stage": "flat", "log_likelihood": -70.0, "gaussians": 10, "correct": 60.0, "accuracy": 50.0},
    {"stage": "mmi", "loss": 0.5, "correct": 70.0, "accuracy": 65.0},
]


def test_curves_count_iterations_across_stages():
    lines = [line.get_xydata().tolist() for panel in training_curves(HISTORY).axes for line in panel.lines]
    assert lines == [[[1, -80], [2, -70]], [[3, 0.5]], [[2, 60], [3, 70]], [[2, 50], [3, 65]], [[1, 10], [2, 10]]]


def test_report_shows_errors_and_keeps_users_words_as_text(tmp_path):
    words = ["<script>", r"$\frac$", "你好"]
    scores = score({"a": words, "b": words}, {"a": ["x", *words[1:]], "b": ["x", *words[1:]]})
    alignment = Alignment([Word(text, 0.2 * at, 0.2 * at + 0.2) for at, text in enumerate(words)], [Word("a", 0, 0.1)])
    metrics = {"test_wer": 33.3, "test_wer_interval": [20, 40], "history": HISTORY}
    training_report(tmp_path / "r.html", "<b>\udcff", metrics, HISTORY, scores, (voice(), 16000, alignment), ["<i>"])
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "33.33% (95% confidence interval 20.0 to 40.0): 2 errors in 6 words" in page
    assert '<td>&lt;script&gt;</td><td>x</td><td class="number">2</td>' in page
    assert not re.search("<script>|<b>|<i>", page)
    drawing = base64.b64decode(re.search(r'svg\+xml;base64,([^"]*)', page)[1]).decode()
    assert "你好" in drawing
    assert r"$\frac$" in drawing


def test_report_of_an_empty_run(tmp_path):
    training_report(tmp_path / "r.html", "run", {}, [], score({}, {}), (np.zeros(0), 8000, Alignment([], [])), [])
    assert (tmp_path / "r.html").read_text().count("<img") == 1
