import csv
import json

from hmmtorch.recipes.launch import is_maximized
from hmmtorch.report.sweep import Run, SweepJob, summarize_sweep, sweep_figure


def run_folder(folder, **metrics):
    folder.mkdir()
    (folder / "metrics.json").write_text(json.dumps(metrics))
    return folder


def test_table_ranks_runs_within_each_model_and_lists_failures(tmp_path):
    runs = [
        SweepJob(
            {"features": "rc", "model": "word"}, run_folder(tmp_path / "0", test_wer=30.0, test_wer_interval=[25, 35])
        ),
        SweepJob({"features": "rc", "model": "phone"}, run_folder(tmp_path / "1", test_wer=5.0)),
        SweepJob({"features": "lpc", "model": "word"}, tmp_path / "missing"),
        SweepJob(
            {"features": "plp", "model": "word"}, run_folder(tmp_path / "2", test_wer=10.0, test_wer_interval=[8, 12.5])
        ),
    ]
    table = summarize_sweep(tmp_path, runs)
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines())
    assert header == ["model", "features", "WER %", "95% interval"]
    assert rows == [
        ["word", "plp", "10.00", "8.0 to 12.5"],
        ["word", "rc", "30.00", "25.0 to 35.0"],
        ["word", "lpc", "failed", "-"],
        ["phone", "rc", "5.00", "-"],
    ]
    assert (tmp_path / "summary.md").read_text() == table + "\n"
    assert (tmp_path / "summary.png").read_bytes().startswith(b"\x89PNG")


def test_labels_stay_text(tmp_path):
    labels = [{"a": "=1+1", "b": "[1,2]"}, {"a": r"<b>$\x$|", "b": "-20"}, {"c": "@plain"}]
    summarize_sweep(
        tmp_path, [SweepJob(label, run_folder(tmp_path / str(at), test_wer=at)) for at, label in enumerate(labels)]
    )
    rows = list(csv.reader((tmp_path / "summary.csv").read_text().splitlines()))
    assert [row[:3] for row in rows[1:]] == [["'=1+1", "[1,2]", ""], [r"<b>$\x$|", "-20", ""], ["", "", "'@plain"]]
    assert "<b>" not in (tmp_path / "summary.html").read_text()


def test_plot_has_a_row_of_panels_for_each_data_set():
    metrics = {"test_wer": 9.0, "history": [{"loss": 1.0}, {"correct": 90.0, "accuracy": 80.0}]}
    runs = [Run({"data": data, "features": kind}, metrics) for data in ("an4", "fsdd") for kind in ("plp", "rc")]
    panels = sweep_figure(runs).axes
    assert [panel.get_title("left") for panel in panels] == ["data=an4", "", "", "data=fsdd", "", ""]
    assert [line.get_xydata().tolist() for line in panels[1].lines] == [[[2, 80]], [[2, 80]]]


def test_without_a_test_set_runs_are_ranked_on_validation(tmp_path):
    metrics = [
        {"test_wer": None, "validation_wer": wer, "validation_wer_interval": [1, 9], "beam": 2} for wer in (7, 3)
    ]
    runs = [SweepJob({"seed": str(at)}, run_folder(tmp_path / str(at), **row)) for at, row in enumerate(metrics)]
    header, _, best, _ = (
        [cell.strip() for cell in line.split("|")[1:-1]] for line in summarize_sweep(tmp_path, runs).splitlines()
    )
    assert (header, best) == (["seed", "Validation WER %", "95% interval"], ["1", "3", "1.0 to 9.0"])
    numbers = (tmp_path / "summary.csv").read_text().splitlines()[:2]
    assert numbers == ["seed,validation_wer,validation_wer_low,validation_wer_high,beam", "1,3,1,9,2"]


def test_models_are_compared_within_each_data_set_when_nothing_else_varies():
    runs = [Run({"model": model, "data": data}, {"test_wer": 1}) for model in "xy" for data in ("an4", "fsdd")]
    panels = sweep_figure(runs).axes
    assert [panel.get_title("left") for panel in panels] == ["data=an4", "data=fsdd"]
    assert [label.get_text() for label in panels[0].get_yticklabels()] == ["model=x", "model=y"]


def test_a_verifiers_equal_error_rate_gets_its_own_columns(tmp_path):
    run = run_folder(tmp_path / "0", test_wer=5.0, eer=7.5, eer_interval=[4, 11], errors={"count": 2})
    cells = [
        cell.strip()
        for cell in summarize_sweep(tmp_path, [SweepJob({"seed": "1"}, run)]).splitlines()[-1].split("|")[1:-1]
    ]
    assert cells == ["1", "5.00", "7.50", "4.0 to 11.0"]


def test_errors_under_a_loop_of_phones_are_not_called_word_errors(tmp_path):
    def header(*tokens):
        folders = (run_folder(tmp_path / f"{len(tokens)}{t}", test_wer=5.0, test_words=9, token=t) for t in tokens)
        table = summarize_sweep(tmp_path, [SweepJob({}, folder) for folder in folders])
        return [cell.strip() for cell in table.splitlines()[0].split("|")[1:-1]]

    assert header("phone") == ["Phone error rate %", "Phones"]
    assert header("phone", "word") == ["Token error rate %", "Tokens"]
    assert sweep_figure([Run({}, {"test_wer": 1, "token": "phone"})]).axes[0].get_xlabel().startswith("test Phone")


def test_the_best_job_has_the_highest_of_a_merit_and_the_lowest_of_an_error():
    assert all(is_maximized(name, "") for name in ("validation_accuracy", "roc_area", "figure_of_merit"))
    assert not any(is_maximized(name, "") for name in ("validation_wer", "eer", "ece"))
    assert is_maximized("seconds", "Direction.maximize") and not is_maximized("roc_area", "Direction.minimize")
