import os
import random
import warnings
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
if not torch.cuda.is_available():
    # Triton reads this when it is first imported, which any test may cause.
    os.environ["TRITON_INTERPRET"] = "1"


def pytest_collection_modifyitems(items):
    """The slowest files go first, so that no worker is left alone with one at the end."""
    slow = "every_setting", "launchers", "docs", "train", "own_trainer", "stand_in_device", "ddp", "verifier"
    places = {f"test_{name}.py": place for place, name in enumerate(slow)}
    items.sort(key=lambda item: places.get(item.path.name, len(places)))


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


@pytest.fixture
def fake_gpu():
    """The device for fake tensors. A CPU-only torch cannot fake CUDA, but "meta" refuses CPU tensors and reads too."""
    return "cuda" if torch.backends.cuda.is_built() else "meta"


@pytest.fixture(scope="session")
def data_root():
    root = os.environ.get("HMMTORCH_TEST_DATA")
    if not root:
        pytest.skip("set HMMTORCH_TEST_DATA to the folder of real recordings")
    return Path(root).resolve()


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HMMTORCH_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def tiny_run(tmp_path_factory):
    """A finished `hmmtorch train` folder, of monophones on a little synthetic speech. Leave it unchanged."""
    from tiny import TINY_DATA, TINY_SCHEDULE

    from hmmtorch.recipes.cli import main

    folder = tmp_path_factory.mktemp("tiny") / "run"
    assert main(["train", *TINY_DATA, *TINY_SCHEDULE, f"out={folder}"]) == 0
    return folder


@pytest.fixture(scope="session")
def tiny_corpus():
    """The synthetic speech of `tiny_run`."""
    from tiny import TINY_SETTINGS

    from hmmtorch import load_corpus

    return load_corpus("synthetic", **TINY_SETTINGS)


@pytest.fixture(scope="session")
def large_arpa(tmp_path_factory):
    """A trigram of the synthetic digits, with so many n-grams of other words that it is cached and never compiled."""
    from hmmtorch.formats.grammars.arpa import write_arpa
    from hmmtorch.graphs.kneser_ney import count_ngrams

    digits = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]
    draw, others = random.Random(0), [f"other{number}" for number in range(3000)]
    text = [draw.choices(digits, k=3) for _ in range(5000)]
    text += [draw.choices(others, [1 / rank for rank in range(1, 3001)], k=10) for _ in range(4000)]
    path = tmp_path_factory.mktemp("lm") / "large.arpa"
    with warnings.catch_warnings(action="ignore"):
        write_arpa(path, count_ngrams(text))
    return path
