"""Settings: their defaults, whose one home is conf/, and the checks on their values. Hydra is not needed for either."""

import copy
import dataclasses
import difflib
import functools
import math
import numbers
from collections.abc import Collection, Mapping, Sequence
from importlib import resources
from typing import Any, ClassVar, NamedTuple, Self, dataclass_transform, get_args

import yaml

from hmmtorch.errors import InputError

CONFIG_PACKAGE = "hmmtorch.conf"
Choice = str | Mapping[str, Any] | None
"""The name of a preset, or changes to the default one."""


def check_range(name: str, value: Any, least: float = 0, most: float = math.inf, whole: bool = False) -> Any:
    """`value` as a float, or as an int if it must be `whole`. Anything but a finite number in the range is refused."""
    number: Any = value if isinstance(value, numbers.Real) and not isinstance(value, bool) else math.nan
    if not (least <= number <= most and abs(number) != math.inf and (not whole or number == int(number))):
        span = f"of {least:.10g} or more" if most == math.inf else f"from {least:.10g} to {most:.10g}"
        raise InputError(f"{name}={value!r}: is out of range. Use a {'whole number' if whole else 'number'} {span}.")
    return int(number) if whole else float(number)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name}={value}: is not known. Use one of {', '.join(choices)}.")
    return value


def check_names(place: str, names: Collection[str], known: Collection[str]) -> None:
    """Refuse the first of `names` that is not `known`, and suggest what was meant."""
    for name in names:
        if name not in known:
            close = difflib.get_close_matches(str(name), list(known), n=1)
            advice = f"Did you mean {place}{close[0]}?" if close else f"The settings are {', '.join(sorted(known))}."
            raise InputError(f"{place}{name}: is not a setting. {advice}")


def preset(name: str) -> dict[str, Any]:
    """The values of a file of conf/, such as "features/plp", over those of the files that it starts from.

    "train:schedule" is one section of a file. Values that Hydra would take from another setting are left out.
    """
    path, _, section = name.partition(":")
    group, _, option = path.partition("/")
    if option and not resources.files(CONFIG_PACKAGE).joinpath(f"{path}.yaml").is_file():
        check_choice(group, option, preset_names(group))
    values, written = dict[str, Any](), copy.deepcopy(_read_file(path))
    for base in written.pop("defaults", []):
        if option and isinstance(base, str) and base != "_self_":
            values = _merged(values, preset(base[1:] if base.startswith("/") else f"{group}/{base}"))
    # A corpus's default is written from the top of the config, with the group's name as a key.
    return _merged(values, written.get(section or group, {}) if section or option.startswith("default/") else written)


def chosen_preset(group: str, choice: Choice, default: str) -> dict[str, Any]:
    """The values of the preset that `choice` names, or those of `default` with the changes that it holds."""
    if isinstance(choice, str):
        return preset(f"{group}/{choice}")
    return _merged(preset(f"{group}/{default}"), choice or {})


def preset_names(group: str) -> list[str]:
    files = resources.files(CONFIG_PACKAGE).joinpath(group).iterdir()
    return sorted(file.name.removesuffix(".yaml") for file in files if file.is_file())


@functools.cache
def _read_file(path: str) -> dict[str, Any]:
    text = resources.files(CONFIG_PACKAGE).joinpath(f"{path}.yaml").read_text("utf-8")
    return yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))


def _merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    values = dict(base)
    for name, value in changes.items():
        values[name] = _merged(values.get(name) or {}, value) if isinstance(value, dict) else value
    return {name: value for name, value in values.items() if not str(value).startswith("${")}


class Method(NamedTuple):
    """A method that the setting `switch` chooses, by having one of `values`, or by being on if there are none."""

    switch: str
    values: tuple[Any, ...]
    is_negated: bool


def when(switch: str, *values: Any) -> Method:
    return Method(switch, values, is_negated=False)


def unless(switch: str, *values: Any) -> Method:
    return Method(switch, values, is_negated=True)


def setting(
    least: float = 0,
    most: float = math.inf,
    *,
    choices: Collection[str] = (),
    default: Any = dataclasses.MISSING,
    used: Method | None = None,
) -> Any:
    """A field of a `Settings` class.

    Args:
        least: the lowest value of a number.
        most: the highest value of a number.
        choices: the values that a string may have, if they are limited.
        default: takes the place of the default in conf/.
        used: the method that the field belongs to, such as `when("kind", "plp")`. A recipe that does not choose that
            method refuses the key before it starts.
    """
    return dataclasses.field(default=default, metadata={"range": (least, most), "choices": choices, "used": used})


@dataclass_transform(frozen_default=True)
@dataclasses.dataclass(frozen=True)
class Settings:
    """A subclass is a frozen dataclass whose fields are checked, and take their defaults from the presets `source`.

    `place` is the key that the settings lie under in a recipe. A field that is itself `Settings` brings its own.
    """

    place: ClassVar[str]

    def __init_subclass__(cls, source: Sequence[str] = (), place: str = "") -> None:
        cls.place = place and f"{place}."
        defaults = functools.reduce(_merged, map(preset, reversed(source)), dict[str, Any]())
        declared: dict[str, Any] = cls.__annotations__
        for name, field in cls.__dataclass_fields__.items():
            if name in defaults and name not in declared and not dataclasses.is_dataclass(field.type):
                declared[name] = field.type
                setattr(cls, name, dataclasses.field(metadata=field.metadata))
        for name, kind in declared.items():
            if (field := getattr(cls, name)).default is not dataclasses.MISSING:
                continue
            if isinstance(kind, type) and issubclass(kind, Settings):
                field.default_factory = functools.partial(kind, **defaults.get(name, {}))
            elif isinstance(defaults[name], list | dict):
                field.default_factory = functools.partial(copy.deepcopy, defaults[name])
            else:
                field.default = defaults[name]
        dataclasses.dataclass(frozen=True)(cls)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            name, value = self.place + field.name, getattr(self, field.name)
            kinds = get_args(field.type) if type(None) in get_args(field.type) else (field.type,)
            if value is None and type(None) in kinds:
                continue
            if kinds[0] in (int, float):
                least, most = field.metadata["range"]
                object.__setattr__(self, field.name, check_range(name, value, least, most, whole=kinds[0] is int))
            elif field.metadata["choices"]:
                check_choice(name, value, field.metadata["choices"])
            elif kinds[0] is bool and not isinstance(value, bool):
                raise InputError(f"{name}={value!r}: is not a switch. Use true or false.")

    def unchosen_method(self, name: str) -> str | None:
        """Words for the method that the field `name` belongs to, if these settings do not choose that method."""
        method: Method | None = self.__dataclass_fields__[name].metadata["used"]
        if method is None:
            return None
        value = getattr(self, method.switch)
        if (value in method.values if method.values else bool(value)) != method.is_negated:
            return self.unchosen_method(method.switch)
        choice = f"={' or '.join(map(str, method.values))}" if method.values else ""
        return f"{'without' if method.is_negated else 'with'} {self.place}{method.switch}{choice}"

    def to_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`. A setting that is missing takes its default."""
        if not isinstance(values, Mapping):
            raise InputError(f"{cls.place.rstrip('.')}={values!r}: is not a mapping from settings to their values.")
        kinds: dict[str, Any] = {field.name: field.type for field in dataclasses.fields(cls)}
        check_names(cls.place, values, kinds)
        return cls(**{n: kinds[n].from_dict(v) if dataclasses.is_dataclass(kinds[n]) else v for n, v in values.items()})

    @classmethod
    def of(cls, choice: "Choice | Self", default: str) -> Self:
        """Settings from the name of a preset in their group, or from changes to the preset `default`."""
        if isinstance(choice, cls):
            return choice
        return cls.from_dict(chosen_preset(cls.place.rstrip("."), choice, default))  # type: ignore[arg-type]
