"""The Python and the commands in the manual and the notebooks run, today's and each release's."""

import argparse
import io
import json
import re
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import matplotlib
import pytest
import soundfile
import torch
from documented import NOTEBOOKS, PAGES, ROOT, commands_in, current_examples, examples_in_history, released_examples
from documented_files import (
    NEEDS_REAL_DATA,
    stand_in_for_the_hub,
    write_real_corpora,
    write_synthetic_corpora,
    write_working_folder,
)
from hydra.core.override_parser.overrides_parser import OverridesParser
from subprocesses import run_python
from tiny import TINY_DATA

import hmmtorch as ht
from hmmtorch.recipes.cli import RECIPES, TOOLS, main

# How many blocks of Python and how many commands each release's manual shows.
RELEASES = {"b625fb0": (81, 99)}
CURRENT = current_examples()
RELEASED = {f"{release}:{name}": found for release in RELEASES for name, found in released_examples(release).items()}


def to_run(kind):
    """Each page's examples of that kind. A released page's are run too, unless today's page still begins with them."""
    pages = {name: found[kind] for name, found in CURRENT.items()}
    for name, found in RELEASED.items():
        if found[kind] != pages.get(name.partition(":")[2], [])[: len(found[kind])]:
            pages[name] = found[kind]
    return {name: examples for name, examples in pages.items() if examples}


PYTHON, SHELL = to_run("python"), to_run("shell")


def slow_if(is_slow, name):
    return pytest.param(name, marks=pytest.mark.slow) if is_slow else name


@pytest.mark.parametrize("release", RELEASES)
def test_all_of_a_releases_examples_are_kept(release):
    pages = released_examples(release).values()
    commands = [command for page in pages for command in commands_in(page["shell"], "data") if command.arguments]
    assert (sum(len(page["python"]) for page in pages), len(commands)) == RELEASES[release]


@pytest.mark.parametrize("release", RELEASES)
def test_the_kept_examples_are_those_that_were_released(release):
    try:
        released = examples_in_history(release)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("this clone lacks the release's commit; its examples are still run, from tests/released")
    assert released_examples(release) == released


def test_todays_manual_shows_every_command():
    commands = [command for page in CURRENT.values() for command in commands_in(page["shell"], "data")]
    assert {command.arguments[0] for command in commands if command.arguments} == {*RECIPES, *TOOLS}


@pytest.mark.filterwarnings("ignore:__array__ implementation:DeprecationWarning")  # matplotlib, given a tensor
@pytest.mark.filterwarnings("ignore:::lightning", "ignore::hmmtorch.errors.InputWarning")
@pytest.mark.parametrize("name", [slow_if(":notebooks/" in name, name) for name in PYTHON])
def test_the_python_runs(name, tiny_run, tiny_corpus, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    from matplotlib import pyplot

    shown = []

    def show():
        shown.append(any(panel.has_data() for panel in pyplot.gcf().axes))
        pyplot.gcf().draw_without_rendering()
        pyplot.close("all")

    monkeypatch.setattr(pyplot, "show", show)
    monkeypatch.setenv("HMMTORCH_QUICK", "1")
    monkeypatch.chdir(tmp_path)
    for registry in "emissions.kinds", "emissions.neural", "verification.evidence":
        monkeypatch.setattr(f"hmmtorch.{registry}._REGISTERED", {})
    # A page may take the demo's model and a recording of digits as given. Its corpus is the demo's, cut small.
    shutil.copytree(tiny_run / "model", tmp_path / "runs/demo/model")
    recordings = [u.audio.path for u in tiny_corpus.test + tiny_corpus.train if len(u.words) == 2]
    for file, recording in zip(("a.wav", "stop1.wav", "stop2.wav"), recordings, strict=False):
        shutil.copy(recording, file)
    if name.endswith(".md"):
        monkeypatch.setitem(import_module("hmmtorch.corpora")._LOADERS, "synthetic", lambda _: tiny_corpus)
    shutil.copytree(ROOT / "tests/saved_models/verified", "runs/demo_verified/model")
    if name.endswith("dtw.md"):
        shutil.copytree(ROOT / "tests/saved_models/templates", "runs/mine/model")

    if name.endswith("networks.md"):
        stand_in_for_the_hub(tmp_path)

    namespace = {"__name__": "__main__", "ht": ht}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for number, code in enumerate(PYTHON[name], 1):
            exec(compile(code, f"{name}, block {number}", "exec"), namespace)
    assert all(shown) and (shown or name.endswith(".md"))
    if name.endswith("networks.md"):
        assert len([line for line in PYTHON[name][1].splitlines() if line]) <= 30
        said = [" ".join(word.text for word in alignment.words) for alignment in namespace["alignments"]]
        heard = ht.Decoder(namespace["lang"], frame_shift=0.03)(namespace["scores"], namespace["lengths"])
        assert sum(result.text == text for result, text in zip(heard, said, strict=True)) >= 0.7 * len(said)
    if "CosineScorer" in namespace:
        heard = namespace["loaded"].recognize([utterance.audio for utterance in tiny_corpus.test])
        right = [result.text.split() == list(u.words) for result, u in zip(heard, tiny_corpus.test, strict=True)]
        assert sum(right) >= 0.7 * len(right)


def write_the_pages_files(name):
    """Writes the files whose whole text a page gives, into the working folder."""
    if name.endswith("recipes.md"):
        [config] = re.findall(r"^```yaml\n(.*?)^```", (ROOT / "docs/recipes.md").read_text("utf-8"), re.S | re.M)
        Path("my_configs/experiment").mkdir(parents=True, exist_ok=True)
        Path("my_configs/experiment/mine.yaml").write_text(config)
    if name.endswith("topology.md"):
        Path("mine.py").write_text((CURRENT | RELEASED)[name]["python"][-1])


def jobs_of(arguments):
    """A recipe's arguments, or for a sweep those of enough jobs to take each listed value once."""
    if "--multirun" not in arguments:
        return [arguments]
    recipe, *overrides = [argument for argument in arguments if argument != "--multirun"]
    choices = []
    for text in overrides:
        override = OverridesParser.create().parse_override(text)
        if not override.is_sweep_override():
            choices.append([text])
        elif "=glob(*)" in text:
            files = (ROOT / "conf" / override.key_or_group).glob("*.yaml")
            choices.append([f"{override.key_or_group}={file.stem}" for file in sorted(files)])
        elif override.is_choice_sweep():
            choices.append([f"{override.key_or_group}={value}" for value in override.sweep_string_iterator()])
        else:
            choices.append([f"{override.key_or_group}={override.value().start}"])
    return [[recipe, *(values[n % len(values)] for values in choices)] for n in range(max(map(len, choices)))]


class Parsed(BaseException):
    """Stops a tool once its flags have been accepted."""


def test_every_command_parses_and_composes_its_config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_the_pages_files("recipes.md")
    commands = {tuple(c.arguments) for lines in SHELL.values() for c in commands_in(lines, "data") if c.arguments}
    jobs = {tuple(job) for arguments in commands if arguments[0] in RECIPES for job in jobs_of(list(arguments))}
    assert [job for job in sorted(jobs) if main([*job, "--cfg"]) != 0] == []

    def stopping(parse):
        def parse_and_stop(parser, arguments):
            parse(parser, arguments)
            raise Parsed

        return parse_and_stop

    for method in "parse_args", "parse_intermixed_args":
        monkeypatch.setattr(argparse.ArgumentParser, method, stopping(getattr(argparse.ArgumentParser, method)))
    for arguments in sorted(commands):
        if arguments[0] not in RECIPES:
            with pytest.raises(Parsed):
                main(list(arguments))


class Shell:
    """Runs the manual's commands on small stand-ins for their files. A recipe gets a config that shortens its run."""

    def __init__(self, folder, corpus, arpa):
        self.data, self.files, self.finished_runs = folder / "data", folder / "files", {}
        self.files.mkdir()
        write_working_folder(self.files, corpus)
        write_synthetic_corpora(self.data, corpus, arpa)

    def run(self, command, page):
        if command.arguments is None:
            subprocess.run(command.line, shell=True, check=True)
            return
        self._make_models_for(command, page)
        if command.arguments[0] in RECIPES:
            self._run_recipe(command)
        else:
            assert main(command.arguments) == 0, command.line

    def _make_models_for(self, command, page):
        """Runs the command, of any page of the same manual, that makes a run which this one reads."""
        read = " ".join(argument for argument in command.arguments if not argument.startswith("out="))
        pages = (CURRENT if page in CURRENT else RELEASED).values()
        for run in re.findall(r"\bruns/\w+", read):
            if not Path(run).exists():
                commands = (other for found in pages for other in commands_in(found["shell"], self.data))
                self.run(next(other for other in commands if f"out={run}" in (other.arguments or ())), page)

    def _run_recipe(self, command):
        arguments = command.arguments
        out = next((Path(argument[4:]).absolute() for argument in arguments if argument.startswith("out=")), None)
        if tuple(arguments) in self.finished_runs:
            if out and not out.exists():
                shutil.copytree(self.finished_runs[tuple(arguments)], out)
            return
        shortened = [*arguments, f"+short={arguments[0]}"]
        if out is None:
            # The default folder is named for the time in seconds, and two short runs may start within one.
            shortened.append(f"out=unnamed/{len(self.finished_runs)}")
        if "--config-dir" not in arguments:
            shortened += ["--config-dir", "my_configs"]
        if not any(argument.startswith(("data=", "data.root=", "corpora=")) for argument in arguments):
            shortened += TINY_DATA
        if arguments[0] == "train" and "experiment=mine" not in arguments:
            shortened.append("monitor=false")  # That experiment stops early, by the validation loss.
        if "experiment=wav2vec2" in arguments:
            shortened.append("features.layer=1")  # The stand-in has two layers.
        if "trainer=ddp_cpu" in arguments or "hydra/launcher=local" in arguments:
            run_python("-m", "hmmtorch", *shortened)
        else:
            assert main(shortened) == 0, command.line
        assert out is None or any(out.rglob("model.json")), command.line
        self.finished_runs[tuple(arguments)] = out


@pytest.fixture(scope="module")
def shell(tmp_path_factory, tiny_corpus, large_arpa):
    return Shell(tmp_path_factory.mktemp("shell"), tiny_corpus, large_arpa)


def needs_hardware(command):
    return command.arguments == ["gpu"] or ("hmmtorch listen" in command.line and "-" not in command.arguments)


@pytest.mark.parametrize("name", [slow_if(name != "README.md", name) for name in SHELL])
def test_the_commands_run(name, shell, tmp_path, monkeypatch, request):
    commands = commands_in(SHELL[name], shell.data)
    if any(word in line for line in SHELL[name] for word in NEEDS_REAL_DATA) and not (shell.data / "htk").exists():
        write_real_corpora(shell.data, request.getfixturevalue("data_root"))
    shutil.copytree(shell.files, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    write_the_pages_files(name)
    if name.endswith("languages.md"):
        rows = (shell.data / "mandarin_sentences/test.tsv").read_text("utf-8").splitlines()[1:]
        references = [f"{Path(file).stem} {sentence}\n" for _, file, sentence in (row.split("\t") for row in rows)]
        Path("ref.txt").write_text("".join(references), "utf-8")
    recorded = soundfile.read("a.wav", dtype="int16")[0].tobytes()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(recorded))))
    try:
        for command in commands:
            if not needs_hardware(command):
                shell.run(command, name)
    finally:
        sys.modules.pop("mine", None)


def test_notebooks_are_kept_without_their_outputs():
    cells = {path.name: json.loads(path.read_text("utf-8"))["cells"] for path in NOTEBOOKS}
    assert [name for name in cells if any(cell.get("outputs") for cell in cells[name])] == []


def test_every_public_name_is_in_the_api_page_and_the_reference():
    page, reference = ((ROOT / "docs" / name).read_text("utf-8") for name in ("api.md", "reference.md"))
    assert [name for name in ht.__all__ if not re.search(rf"`(ht\.)?{name}`", page)] == []
    assert [name for name in ht.__all__ if not re.search(rf"^::: hmmtorch\S*\.{name}$", reference, re.M)] == []


def test_links_lead_to_files_and_headings_that_exist():
    broken = []
    for page in ROOT / "CHANGELOG.md", *PAGES, *NOTEBOOKS:
        for target, heading in re.findall(
            r"\]\(([\w./-]+\.\w+|[\w.-]*/[\w/-]*|(?=#))#?([\w-]*)\)", page.read_text("utf-8")
        ):
            path = page.parent / target if target else page
            if not path.exists() or (heading and heading not in anchors(path)):
                broken.append(f"{page.name}: {target}#{heading}")
    assert broken == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}
