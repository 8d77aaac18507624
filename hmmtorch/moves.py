"""Import paths and class names of earlier releases, which keep working. Nothing in the package uses them."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_HTK = "config kind labels model_list model_scanner model_set models parameters script strings trees"
_SEARCH = "candidates checkpoint config fitness folds generators genetic score_cache segment_rows selection"
# By old module: the modules that now hold its names, and those of its names that have changed.
MOVES: dict[str, tuple[str, dict[str, str]]] = {
    **{f"formats.htk_{name}": (f"formats.htk.{name}", {}) for name in _HTK.split()},
    **{
        f"formats.{name}": (f"formats.grammars.{name}", {})
        for name in ("arpa", "hparse", "jsgf", "packed_text", "slf", "word_list", "word_network")
    },
    "data.folder": ("data.layouts data.own_corpus", {}),
    "data.load": ("corpora", {}),
    "data.cache": ("cache", {}),
    "formats.grammar": ("formats.grammars.read", {}),
    "formats.grammar_rules": ("formats.grammars.rules", {}),
    **{f"ops.cpu_{name}": (f"ops.cpu_backend.{name}", {}) for name in ("dense_viterbi", "hubs", "layout", "rows")},
    **{f"ops.cpu_{name}": (f"ops.cpu_backend.block_{name}", {}) for name in ("covariance", "sum", "viterbi")},
    **{f"ops.{name}": (f"ops.cpu_backend.{name}", {}) for name in ("simd", "simd_math")},
    **{f"ops.triton_{name}": (f"ops.triton_backend.{name}", {}) for name in ("kernels", "steps")},
    **{f"ops.dtw_{name}": (f"ops.warping.{name}", {}) for name in ("cpu_lanes", "reference", "rules")},
    **{f"ops.dtw_{name}": (f"ops.warping.{name}_kernels", {}) for name in ("cpu", "triton")},
    "ops.dtw_ops": ("ops.warping.registered", {}),
    "ops.cpu": ("ops.cpu_backend.dispatch", {}),
    "ops.cpu_dense": ("ops.cpu_backend.dense_sum", {}),
    "search": ("topology_search", {}),
    **{f"search.{name}": (f"topology_search.{name}", {}) for name in [*_SEARCH.split(), "unit_model", "unit_trainer"]},
    "search.objectives": ("topology_search.objectives", {"Examiner": "EvidenceCollector"}),
    "search.systems": ("topology_search.system_builder topology_search.segment_start", {"Workshop": "SystemBuilder"}),
    "search.topology_search": ("topology_search.search", {"Findings": "SearchResult"}),
    "emissions.pretrained": ("features.pretrained", {}),
    "decoding.posterior_kernels": ("verification.posterior_kernels", {}),
    "decoding.score_tables": ("decoding.hresults", {}),
    "training.feature_cache": ("models.feature_cache", {}),
    "training.gradient": ("training.config training.competitors", {"Rivals": "Competitors"}),
    "training.plan": ("training.config", {"Plan": "TrainingConfig"}),
    "training.task": ("decoding.setup", {"Task": "DecodingSetup", "Choices": "TunedSearch"}),
    "training.train": ("training.pipeline", {"Blueprint": "ModelSpec"}),
    "verification.judge": ("verification.confidence_model", {"Judge": "ConfidenceModel", "Findings": "WordEvidence"}),
    "verification.lessons": ("verification.training_words", {"Lesson": "TrainingWord"}),
    "verification.stand_ins": ("verification.artificial_sounds", {"STAND_INS": "ARTIFICIAL_SOUNDS"}),
}


class MovedModules:
    """An import hook. For an old path it makes a module that hands on the names of the new ones."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_moved = name.startswith("hmmtorch.") and name.removeprefix("hmmtorch.") in MOVES
        return ModuleSpec(name, self, is_package=name == "hmmtorch.search") if is_moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        homes, renamed = MOVES[module.__name__.removeprefix("hmmtorch.")]
        for home in homes.split():
            names = vars(import_module(f"hmmtorch.{home}"))
            # A package's own modules are left to this hook, since they may hold old names too.
            own = {k: v for k, v in names.items() if not k.startswith("__") and not isinstance(v, ModuleType)}
            vars(module).update(own)
        vars(module).update({old: getattr(module, new) for old, new in renamed.items()})


sys.meta_path.append(MovedModules())  # type: ignore[arg-type]
