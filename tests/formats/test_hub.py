"""What loading a pretrained model asks of the hub, which is a local stand-in here, and what it never opens."""

import hashlib
import json
import pickle
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace

import pytest
import safetensors.torch
import torch
from ctc_models import tiny_ctc_model
from torch.testing import assert_close

import hmmtorch as ht
from hmmtorch.features.pretrained import PretrainedEncoder

transformers = pytest.importorskip("transformers")
huggingface_hub = pytest.importorskip("huggingface_hub")
COMMIT, WAVE = "a" * 40, torch.rand(1, 2000, generator=torch.Generator().manual_seed(0))
LOADERS = [lambda name: ht.Recognizer.load(name).model, lambda name: PretrainedEncoder(name, layer=1)]


@pytest.fixture
def hub(tmp_path, monkeypatch):
    """Serves the folder `model` as owner/open, owner/gated and owner/private, and lists the `requests`."""
    state = SimpleNamespace(requests=[], folder=tmp_path / "model")
    state.model = tiny_ctc_model(state.folder)[0]

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            path, has_token = self.path.split("?")[0], "Authorization" in self.headers
            state.requests.append((path, has_token))
            files = {file.name: file.read_bytes() for file in state.folder.iterdir()}
            if not any(f"owner/{kind}" in path for kind in ("open", "gated", "private" if has_token else "open")):
                return self.answer(401, b"{}", **{"X-Error-Code": "RepoNotFound"})
            if "/tree/" in path:
                listing = [{"type": "file", "path": name, "size": len(files[name]), "oid": COMMIT} for name in files]
                return self.answer(200, json.dumps(listing).encode())
            if path.startswith("/api/"):
                about = {"id": "owner/open", "sha": COMMIT, "siblings": [{"rfilename": name} for name in files]}
                return self.answer(200, json.dumps(about).encode())
            if "gated" in path and not has_token:
                return self.answer(401, b"{}", **{"X-Error-Code": "GatedRepo"})
            if (data := files.get(path.rsplit("/", 1)[1])) is None:
                return self.answer(404, b"{}", **{"X-Error-Code": "EntryNotFound"})
            return self.answer(200, data, ETag=hashlib.sha256(data).hexdigest())

        do_HEAD = do_POST = do_GET

        def answer(self, status, data, **headers):
            self.send_response(status)
            for name, value in {"Content-Length": len(data), "X-Repo-Commit": COMMIT, **headers}.items():
                self.send_header(name, str(value))
            self.end_headers()
            self.wfile.write(b"" if self.command == "HEAD" else data)

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        address, constants = f"http://127.0.0.1:{server.server_port}", huggingface_hub.constants
        template = address + "/{repo_id}/resolve/{revision}/{filename}"
        settings = {"ENDPOINT": address, "HUGGINGFACE_CO_URL_TEMPLATE": template, "HF_HUB_OFFLINE": False}
        for name, value in {**settings, "HF_HUB_CACHE": str(tmp_path / "cache")}.items():
            monkeypatch.setattr(constants, name, value)
        monkeypatch.setattr(huggingface_hub.hf_api.api, "endpoint", address)
        monkeypatch.setenv("HF_TOKEN", "hf_made_up")
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        monkeypatch.chdir(tmp_path)
        yield state
        server.shutdown()


@pytest.fixture
def no_unpickling(monkeypatch):
    for module, name in (torch, "load"), (pickle, "load"):
        monkeypatch.setattr(module, name, lambda *arguments, **named: pytest.fail("a file was unpickled"))


@pytest.mark.parametrize("load", LOADERS)
def test_a_mistyped_path_is_never_asked_for_with_the_token(load, hub):
    for path in "./my_run/model", "runs/demo", "../a/b", "/a/b", "my_run/model/", "a/b/c", "modle", "model/typo":
        with pytest.raises(ht.InputError, match=r"is not a (model )?folder"):
            load(path)
    with pytest.raises(ht.InputError, match="is not a model folder"):
        ht.Recognizer.load(Path("./my_run/model"))
    assert not hub.requests
    with pytest.raises(ht.InputError, match="is not a model folder here"):
        load("my_run/model")
    assert hub.requests and not any(has_token for _, has_token in hub.requests)


@pytest.mark.parametrize("name", ["owner/open", "owner/gated", "hf://owner/private"])
def test_a_model_of_the_hub_loads_and_its_pickle_is_left_there(name, hub, no_unpickling):
    (hub.folder / "pytorch_model.bin").write_bytes(b"anything")
    assert_close(ht.Recognizer.load(name, revision="v2").model(WAVE), ht.Recognizer.load("model").model(WAVE))
    assert any(path.endswith("/revision/v2") for path, _ in hub.requests)
    assert not any(path.endswith(".bin") for path, _ in hub.requests)


@pytest.mark.parametrize("load", LOADERS)
def test_no_service_is_asked_to_convert_a_pickle(load, hub, monkeypatch, no_unpickling):
    (hub.folder / "model.safetensors").rename(hub.folder / "pytorch_model.bin")
    asked = []
    monkeypatch.setattr(transformers.modeling_utils, "auto_conversion", lambda *given, **named: asked.append(given))
    with pytest.raises(ht.InputError, match=r"needs weights as safetensors.*save_pretrained"):
        load("owner/open")
    assert not asked


@pytest.mark.parametrize("load", LOADERS)
@pytest.mark.parametrize("route", ["index", "index of another folder", "config", "peft"])
def test_a_pickle_that_another_file_names_is_not_opened(route, load, tmp_path, no_unpickling):
    weights = tiny_ctc_model(tmp_path)[0].state_dict()
    (tmp_path / "model.safetensors").unlink()
    torch.save(weights, tmp_path / "adapter_model.bin")
    named = "../other.safetensors" if "another" in route else "adapter_model.bin"
    config = json.loads((tmp_path / "config.json").read_text())
    file, content = {
        "index": ("model.safetensors.index.json", {"metadata": {}, "weight_map": dict.fromkeys(weights, named)}),
        "config": ("config.json", config | {"transformers_weights": named}),
        "peft": ("adapter_config.json", {"peft_type": "LORA"}),
    }[route.split()[0]]
    (tmp_path / file).write_text(json.dumps(content))
    with pytest.raises(ht.InputError, match=r"needs weights as safetensors|PEFT"):
        load(str(tmp_path))


@pytest.mark.parametrize("load", LOADERS)
def test_shards_load_and_code_that_a_config_names_is_passed_over(load, hub):
    expected = load("model")(WAVE)
    weights = safetensors.torch.load((hub.folder / "model.safetensors").read_bytes())
    (hub.folder / "model.safetensors").unlink()
    shards = {name: f"part{number % 2}.safetensors" for number, name in enumerate(weights)}
    for file in set(shards.values()):
        safetensors.torch.save_file(
            {k: weights[k] for k in weights if shards[k] == file}, hub.folder / file, {"format": "pt"}
        )
    (hub.folder / "model.safetensors.index.json").write_text(json.dumps({"metadata": {}, "weight_map": shards}))
    code = {"attn_implementation": "someone/kernel", "auto_map": {"AutoModel": "someone/code--model.Model"}}
    (hub.folder / "config.json").write_text(json.dumps(json.loads((hub.folder / "config.json").read_text()) | code))
    assert_close(load("owner/open")(WAVE), expected)
    assert not any("someone" in path for path, _ in hub.requests)


def test_an_encoder_is_stored_with_the_commit_that_it_came_from(hub):
    assert PretrainedEncoder("owner/open", layer=1).to_dict()["revision"] == COMMIT
    assert PretrainedEncoder(str(hub.folder), layer=1).to_dict()["revision"] is None
