import shutil
from dataclasses import replace

import pytest
from tiny import TINY_DATA, TINY_SCHEDULE

from hmmtorch.data.corpus import Segment
from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import write_text
from hmmtorch.recipes.cli import main
from hmmtorch.recipes.launch import compose
from hmmtorch.recipes.run_folder import open_run
from hmmtorch.text.lexicon import Lexicon


@pytest.fixture
def finish(tiny_corpus, tmp_path):
    """Finishes a run that trains nothing, unless the folder holds it. Returns whether it did."""

    def run(*overrides, inputs=(), **changes):
        config = compose("train", [f"out={tmp_path / 'run'}", *overrides])
        with open_run(config, replace(tiny_corpus, **changes), list(map(str, inputs))) as folder:
            if folder.earlier_metrics():
                return False
            for name in "model/model.json", "lexicon.txt", "alignments/anna/a.TextGrid":
                write_text(folder.path / name, "ours")
            folder.finish({"test_wer": 0}, {}, [])
            return True

    return run


def test_times_a_dictionary_and_lost_recordings_make_another_run(finish, tiny_corpus):
    def timed(field, end):
        return [replace(tiny_corpus.train[0], **{field: (Segment("one", 0.1, end),)})]

    train = timed("word_segments", 0.5)
    assert finish(train=train) and not finish(train=train)
    for changes in (
        {"train": timed("word_segments", 0.6)},
        {"train": [replace(train[0], phone_segments=(Segment("w", 0.1, 0.2),))]},
        {"train": train, "dictionary": Lexicon()},
        {"train": train, "unreadable_test": tiny_corpus.test[:1]},
    ):
        with pytest.raises(InputError, match="other settings or data"):
            finish(**changes)


@pytest.mark.parametrize("changed", ["words.jsgf", "hub/model.safetensors", "my_network.py", "corpus.arpa"])
def test_a_file_that_is_read_by_way_of_another_makes_another_run(finish, tmp_path, monkeypatch, changed):
    files = dict.fromkeys(["hub/config.json", "hub/model.safetensors", "my_network.py", "corpus.arpa"], "one")
    files["main.jsgf"] = "#JSGF V1.0; grammar main; import <words.*>; public <a> = <word>;"
    files["words.jsgf"] = "#JSGF V1.0; grammar words; public <word> = one;"
    for name, text in files.items():
        write_text(tmp_path / name, text)
    monkeypatch.syspath_prepend(tmp_path)
    overrides = f"decode.grammar={tmp_path / 'main.jsgf'}", "module=own", "module._target_=my_network.Network"
    given = {"inputs": [tmp_path / "hub"], "grammar": tmp_path / "corpus.arpa"}
    assert finish(*overrides, **given) and not finish(*overrides, **given)
    write_text(tmp_path / changed, files[changed].replace("one", "two"))
    with pytest.raises(InputError, match="other settings or data"):
        finish(*overrides, **given)


@pytest.mark.parametrize("lost", ["hyp.txt", "config.yaml", "alignments/anna/a.TextGrid"])
def test_a_missing_output_is_made_again_but_never_over_an_edited_one(finish, tmp_path, lost):
    finish()
    write_text(edited := tmp_path / "run/lexicon.txt", "theirs")
    assert not finish()
    (tmp_path / "run" / lost).unlink()
    with pytest.raises(InputError, match=r"lexicon\.txt: was edited"):
        finish()
    assert edited.rename(tmp_path / "kept").read_text() == "theirs"
    assert finish() and (tmp_path / "run" / lost).exists() and not finish()


@pytest.mark.parametrize("deleted", ["*", "weights-*"])
def test_a_deleted_model_is_made_again(tiny_run, tmp_path, deleted):
    run = shutil.copytree(tiny_run, tmp_path / "run")
    for file in list((run / "model").glob(deleted)):
        file.unlink()
    assert main(["train", *TINY_DATA, *TINY_SCHEDULE, f"out={run}"]) == 0
    made, first = ({file.name: file.read_bytes() for file in (each / "model").iterdir()} for each in (run, tiny_run))
    assert made == first
