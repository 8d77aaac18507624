"""How a saved model names a network's class and arguments, and which classes loading may import."""

import inspect
import json
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import reduce
from importlib import import_module
from itertools import islice, product
from typing import Any

import torch
from torch import nn

from hmmtorch.errors import InputError, InputWarning

# Of torch, only the layers: other modules of it run programs when they are imported or built.
_ALWAYS_ALLOWED = "hmmtorch.models", "hmmtorch.features", "torch.nn"
_MOST_TRIES = 100
_allowed: ContextVar[tuple[tuple[str, ...], nn.Module | None]] = ContextVar("allowed", default=((), None))


@contextmanager
def allowing(modules: str | Iterable[str] | None = (), network: nn.Module | None = None) -> Iterator[None]:
    """While a model is loaded: let it import these `modules` and those inside them, or put its weights in `network`."""
    names = [modules] if isinstance(modules, str) else modules or ()
    token = _allowed.set(((*_allowed.get()[0], *names), network))
    try:
        yield
    finally:
        _allowed.reset(token)


def rebuilt(source: Mapping[str, Any], *first: Any) -> nn.Module:
    """An untrained network of the class and arguments that `source_of` gave, after any `first`, if it is allowed."""
    (allowed, given), module, name = _allowed.get(), source["module"], source["class"]
    if given is not None:
        return given
    if source["arguments"] is None:
        raise InputError(
            f"its network, {module}.{name}, was saved without arguments. Build one, and pass it to load as network=."
        )
    if not _is_within(module, (*_ALWAYS_ALLOWED, *allowed)):
        raise InputError(
            f'its network is {name} from the module "{module}", and importing that would run its code. If you trust '
            f'it, pass --allow-import {module}; in Python, allow_import=["{module}"]; '
            f"in a recipe, allow_import=[{module}]."
        )
    kind = network_class(module, name)
    if not _is_within(kind.__module__, (*_ALWAYS_ALLOWED, *allowed)):
        raise InputError(
            f'its network, {name}, is defined in "{kind.__module__}", which was not allowed. Allow that too.'
        )
    return built(kind, source["arguments"], *first)


def network_class(module: str, name: str) -> type[nn.Module]:
    """Import it, and refuse anything but a subclass of `nn.Module`."""
    try:
        kind = reduce(getattr, name.split("."), import_module(module))
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"the network {module}.{name} cannot be imported ({error}). Install it, or put its folder on PYTHONPATH."
        ) from None
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise InputError(
            f"{module}.{name} is not a subclass of torch.nn.Module, and so is not built. Name one that is."
        )
    return kind


def built(kind: type[nn.Module], arguments: Mapping[str, Any], *first: Any) -> nn.Module:
    """An instance, made without disturbing the caller's random numbers."""
    try:
        inspect.signature(kind).bind(*first, **arguments)
    except TypeError as error:
        raise InputError(f"the network {kind.__name__} does not take these arguments ({error}). Check them.") from None
    with torch.random.fork_rng(devices=[]):
        return kind(*first, **arguments)


def source_of(
    network: nn.Module,
    arguments: Mapping[str, Any] | None,
    known: Mapping[str, int],
    acts_alike: Callable[[nn.Module], bool],
) -> dict[str, Any]:
    """The JSON for `rebuilt`.

    Without `arguments`, they are looked for among the network's attributes of the same names, its defaults, the
    `known` values and the sizes of its weights. One set counts only if it gives a network that takes these weights and
    then `acts_alike`. If none does, there is a warning, and the model can be loaded only into a network that is given.
    """
    kind = type(network)
    if arguments is None and "<locals>" not in kind.__qualname__:
        tried = islice(_possible_arguments(network, known), _MOST_TRIES)
        arguments = next((candidate for candidate in tried if _rebuilds(network, candidate, acts_alike)), None)
    elif arguments is not None and not is_json(arguments := dict(arguments)):
        raise InputError(f"The arguments of {kind.__name__} cannot be saved. Use only numbers, text, lists and dicts.")
    elif arguments is not None and not _rebuilds(network, arguments, acts_alike):
        raise InputError(
            f"{kind.__name__} with these arguments is not the same network. Give those that it was built with."
        )
    if arguments is None:
        warnings.warn(
            f"{kind.__name__} cannot be built again from its name, so once saved it loads only with network=. To mend "
            "that, define it at the top of a module, and give from_module its constructor's arguments=.",
            InputWarning,
            stacklevel=4,
        )
    return {"module": kind.__module__, "class": kind.__qualname__, "arguments": arguments}


def _possible_arguments(network: nn.Module, known: Mapping[str, int]) -> Iterator[dict[str, Any]]:
    shapes = (size for tensor in network.state_dict().values() for size in getattr(tensor, "shape", ()))
    depths = (len(part) for part in network.modules() if isinstance(part, nn.ModuleList | nn.Sequential))
    dropouts = {part.p for part in network.modules() if isinstance(part, nn.Dropout)}
    sizes, choices = list(dict.fromkeys([*known.values(), *shapes, *depths])), {}
    for name, parameter in inspect.signature(type(network)).parameters.items():
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        if is_json(value := getattr(network, name, network)):
            choices[name] = [value]
        elif "drop" in name and len(dropouts) == 1:
            # It changes no score in evaluation, so no trial could tell a wrong value.
            choices[name] = [*dropouts]
        elif parameter.default is parameter.empty:
            choices[name] = [known[name]] if name in known else sizes
        elif is_json(parameter.default):
            choices[name] = [parameter.default, *sizes] if type(parameter.default) is int else [parameter.default]
    # The sets that differ least from the first choices come first.
    ranks = sorted(islice(product(*(range(len(values)) for values in choices.values())), 100_000), key=sum)
    return ({name: values[rank] for (name, values), rank in zip(choices.items(), row, strict=True)} for row in ranks)


def _rebuilds(network: nn.Module, arguments: Mapping[str, Any], acts_alike: Callable[[nn.Module], bool]) -> bool:
    weights = network.state_dict()
    try:
        with warnings.catch_warnings(action="ignore"):
            if _too_large(type(network), arguments, sum(parameter.numel() for parameter in network.parameters())):
                return False
            other = built(type(network), json.loads(json.dumps(arguments)))
            other.load_state_dict(weights, assign=True)
            return acts_alike(other)
    # A constructor may raise anything for arguments that do not suit it.
    except Exception:
        return False


def _too_large(kind: type[nn.Module], arguments: Mapping[str, Any], parameters: int) -> bool:
    """Found without allocating, for a class that can be built that way: a wrong size can ask for any memory."""
    try:
        with torch.device("meta"):
            return sum(parameter.numel() for parameter in built(kind, arguments).parameters()) > parameters
    except (RuntimeError, TypeError):
        return False


def is_json(value: Any) -> bool:
    try:
        json.dumps(value, allow_nan=False)
    except (TypeError, ValueError):
        return False
    return True


def _is_within(module: str, packages: Iterable[str]) -> bool:
    return any(module == package or module.startswith(f"{package}.") for package in packages)
