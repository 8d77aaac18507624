"""Corpora and language models in a cache that is damaged, or cannot be written."""

import os
import tempfile
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import platformdirs
import pytest

from hmmtorch import cache
from hmmtorch.formats.array_cache import cached_arrays


def make_corpus(folder):
    (folder / "speaker").mkdir()
    (folder / "speaker/a.wav").write_bytes(b"whole")


@pytest.mark.parametrize("name", ["speaker/a.wav", "../.corpus.sizes"])
def test_a_corpus_with_a_cut_file_is_made_again(tmp_path, monkeypatch, name):
    monkeypatch.setenv("HMMTORCH_CACHE", str(tmp_path))
    make = Mock(side_effect=make_corpus)
    os.truncate(cache.cached("corpus", make, Path.is_dir) / name, 2)
    for _ in range(2):
        assert (cache.cached("corpus", make, Path.is_dir) / "speaker/a.wav").read_bytes() == b"whole"
    assert make.call_count == 2


def test_a_read_only_cache_is_still_read_and_new_entries_go_elsewhere(tmp_path, monkeypatch, request):
    monkeypatch.delenv("HMMTORCH_CACHE")
    monkeypatch.setattr(platformdirs, "user_cache_path", lambda *_, **__: tmp_path / "home")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    request.addfinalizer(cache._private_temporary_folder.cache_clear)
    make_model = Mock(return_value={"weights": np.arange(3)})
    cache.cached("old", make_corpus, Path.is_dir)
    cached_arrays("old", make_model)

    has_access = os.access
    monkeypatch.setattr(os, "access", lambda path, mode: path != tmp_path / "home" and has_access(path, mode))
    assert cache.cached("old", make_corpus, Path.is_dir).parent == tmp_path / "home"
    assert cache.cached("new", make_corpus, Path.is_dir).parent != tmp_path / "home"
    assert [cached_arrays(name, make_model)["weights"].tolist() for name in ("old", "new", "new")] == [[0, 1, 2]] * 3
    assert make_model.call_count == 2
