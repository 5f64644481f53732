"""From a configuration to the objects that it describes."""

import inspect
import re
from collections.abc import Mapping
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from longseq.base.folders import new_folder
from longseq.base.notes import InputError
from longseq.base.validation import choices
from longseq.core.candidates import Adaptive
from longseq.core.method import Method, Resampling, VarianceEstimator, WorkingCorrelation
from longseq.core.rules import Rules
from longseq.core.subject_effects import SubjectEffects
from longseq.data.family import Family
from longseq.data.model import DataSource, Model
from longseq.results.effects import Effect
from longseq.tracking.output import setting_text
from longseq.tracking.saved_config import Config
from longseq.tracking.tracker import Tracker
from longseq.workflow.config.options import RESERVED, catalogue
from longseq.workflow.config.overrides import between_commas, escaped
from longseq.workflow.engines import Engine

CONTRACTS: Mapping[str, type] = {
    "data": DataSource,
    "family": Family,
    "correlation": WorkingCorrelation,
    "variance": VarianceEstimator,
    "resampling": Resampling,
    "subject_effects": SubjectEffects,
}

HYDRA_KEYS = ("_args_", "_convert_", "_recursive_")
MAPPING_ANNOTATION = re.compile(r"\b([Dd]ict|Mapping|DictConfig)\b")
METHOD_GROUPS = ("correlation", "variance", "resampling", "subject_effects")


@cache
def by_name(group: str, name: str) -> Any:
    """Return a built-in or installed option, with its defaults. Plugins keep no state, so it is shared."""
    return build(group, {"name": name, **catalogue().find(group, name).settings})


def build(group: str, settings: Mapping[str, Any], contract: type | None = None) -> Any:
    """Return an instance of `_target_`. The class is checked against the contract before it is called."""
    target, contract = target_class(group, settings), contract or CONTRACTS[group]
    if not _meets_contract(target, contract):
        raise InputError(
            f"{settings['_target_']} cannot serve as {group}. Make it a subclass of {contract.__name__}."
        )
    hydra_settings = {key: value for key, value in settings.items() if key not in RESERVED}
    arguments = {key: value for key, value in hydra_settings.items() if key not in HYDRA_KEYS}
    signature = inspect.signature(target)
    try:
        signature.bind(*hydra_settings.get("_args_", ()), **arguments)
    except TypeError as error:
        valid = list(signature.parameters)
        unknown = [key for key in arguments if key not in valid]
        fault = (
            f"has no key '{unknown[0]}'. {choices(unknown[0], valid)}" if unknown else f"is {error}. Set it."
        )
        raise InputError(f"{group}={settings.get('name', settings['_target_'])} {fault}") from None
    # A class that asks for a mapping where its YAML has a _target_ means to build that itself.
    recursive = not any(
        isinstance(value := arguments.get(name), dict)
        and "_target_" in value
        and MAPPING_ANNOTATION.search(str(parameter.annotation))
        for name, parameter in signature.parameters.items()
    )
    # The values are already resolved. `instantiate` resolves each twice more, and has no setting to prevent it.
    literal_settings = escaped(escaped(hydra_settings))
    try:
        return instantiate(
            {"_convert_": "all", "_recursive_": recursive} | literal_settings | {"_target_": target}
        )
    except InstantiationException as error:
        cause = error
        while isinstance(cause.__cause__, InstantiationException):
            cause = cause.__cause__
        if cause.__cause__ is not None and not isinstance(cause.__cause__, ImportError | TypeError):
            raise cause.__cause__ from None
        reason = " ".join(str(cause).split())
        raise InputError(
            f"{group}={settings.get('name')} cannot be built. {reason}. Correct its YAML file."
        ) from None


def can_choose(group: str, option: str, candidate: str) -> bool:
    """Return whether `option` is adaptive, and has `candidate` among the options that it chooses from."""
    try:
        plugin = by_name(group, option)
    except InputError:  # The option may need settings, or may no longer exist.
        return False
    return isinstance(plugin, Adaptive) and candidate in plugin.candidates()


def target_class(group: str, settings: Mapping[str, Any]) -> type:
    path = settings.get("_target_") if isinstance(settings, Mapping) else None
    if not isinstance(path, str) or "." not in path:
        raise InputError(f"The YAML of {group} needs a line such as `_target_: my_module.MyClass`.")
    module_name, _, name = path.rpartition(".")
    try:
        module = import_module(module_name)
    except (ImportError, SyntaxError) as error:
        raise InputError(
            f"Cannot load {path} for {group}: {error}. Correct or install the module, or name its folder "
            "with --config-dir."
        ) from None
    target = getattr(module, name, None)
    if not isinstance(target, type):
        raise InputError(
            f"{getattr(module, '__file__', module_name)} has no class {name}. Correct _target_, or rename your "
            "module if another of that name is installed."
        )
    return target


def _meets_contract(target: type, contract: type) -> bool:
    """Return whether a class derives from the contract, or has all its public methods and properties."""
    members = [name for name in dir(contract) if not name.startswith("_")]
    return contract in target.__mro__ or all(hasattr(target, name) for name in members)


def model_of(config: Config) -> Model:
    section = config["model"]
    if not section["formula"]:
        raise InputError('model.formula is not set. Add it, as in "model.formula=events ~ gender + night".')
    arguments: dict[str, Any] = {key: None if value is None else str(value) for key, value in section.items()}
    if isinstance(section["subject"], list) or "," in str(section["subject"]):
        arguments["subject"] = _column_names(section["subject"])
    arguments["strata"] = _column_names(section.get("strata"))
    arguments["varying"] = _column_names(section.get("varying"))
    arguments["time_effects"] = arguments.get("time_effects") or False
    return Model(**arguments, family=build("family", config["family"]))


def _column_names(value: Any) -> tuple[str, ...]:
    """Return the columns that a key of `model` names. Overrides of these stay text, so a list is still `[a,b]`."""
    if isinstance(value, str) and value.startswith("[") and value.endswith("]"):
        names = [name.strip() for name in between_commas(value[1:-1])]
        # without any quotes
        return tuple(re.sub(r"""^(['"])(.*)\1$""", r"\2", name) for name in names if name)
    return names_of("model", value)


def effects_of(section: Any) -> tuple[Effect, ...]:
    """Return the effects that the `effects` section asks for. Its later entries add to or replace earlier ones."""
    example = 'as in "effects.temp.at=[20,25]" effects.temp.reference=16'
    if not isinstance(section, Mapping):
        raise InputError(f"effects is {section!r}. Name each column in a key, {example}.")
    settings_by_column: dict[str, dict[str, Any]] = {}
    for key, value in section.items():
        column, request = _nested_effect(str(key), value)
        if request is None or request is False:
            settings_by_column.pop(column, None)
            continue
        if request is True:
            request = {}
        if not (isinstance(request, Mapping) and request.keys() <= {"at", "reference", "given"}):
            raise InputError(
                f"effects.{column} is {request!r}. Give true, or any of at, reference and given, {example}."
            )
        settings = settings_by_column.setdefault(column, {"given": {}})
        conditions = request.get("given") or {}
        if isinstance(conditions, dict) and isinstance(settings["given"], dict):
            conditions = settings["given"] | conditions
        settings.update(request, given=conditions)
    return tuple(Effect(column, **settings) for column, settings in settings_by_column.items())


def _nested_effect(key: str, value: Any) -> tuple[str, Any]:
    """Return the column of an entry such as `temp.at: [20]`, and its request, `{"at": [20]}`.

    An override's key is not split at its dots beforehand, since a column's name may have dots too.
    """
    match = re.fullmatch(
        r"(?P<column>.+?)\.(?P<setting>at|reference|given)|(?P<conditioned>.+?)\.given\.(?P<condition>.+)",
        key,
    )
    if match is None:
        return key, value
    if match["column"]:
        return match["column"], {match["setting"]: value}
    return match["conditioned"], {"given": {match["condition"]: value}}


def method_of(config: Config) -> Method:
    return Method(
        correlation=build("correlation", config["correlation"]),
        variance=build("variance", config["variance"]),
        resampling=build("resampling", config["resampling"]),
        subject_effects=build("subject_effects", config["subject_effects"]),
        rules=Rules.of(config["rules"]),
    )


def engine_of(config: Config) -> Engine:
    engine: Engine = build("engine", config["engine"], Engine)
    return engine


def tracker_of(config: Config) -> Tracker:
    tracker: Tracker = build("tracking", config["tracking"], Tracker)
    return tracker


def output_of(config: Config, kind: str) -> Path:
    return new_folder(kind) if config["output"] is None else Path(str(config["output"])).expanduser()


def names_of(key: str, value: Any) -> tuple[str, ...]:
    """Return the names in a setting that is a list, a single name, or null."""
    if isinstance(value, Mapping):
        raise InputError(f"{key} is {value!r}. Give a list, as in {key}=[a,b].")
    if value is None:
        return ()
    return tuple(map(setting_text, value if isinstance(value, list) else [value]))


def variants_of(key: str, value: Any, groups: tuple[str, ...]) -> dict[str, list[str]]:
    """Return a setting's named lists of overrides, after checking that they touch only these groups."""
    if not isinstance(value, Mapping):
        raise InputError(f"{key} is {value!r}. Give each entry a name and a list of overrides.")
    variants = {}
    for name, overrides in value.items():
        if isinstance(overrides, Mapping):
            raise InputError(
                f"{key}.{name} must be a list of overrides, as in [{groups[0]}=NAME, {groups[0]}.KEY=VALUE]."
            )
        variants[str(name)] = list(names_of(f"{key}.{name}", overrides))
        for override in variants[str(name)]:
            setting = override.lstrip("+~").partition("=")[0]
            if setting not in groups and setting.partition(".")[0] not in groups:
                raise InputError(
                    f"{key}.{name} has '{override}', but may set only {', '.join(groups)}. Move it."
                )
    return variants


def is_power(config: Config) -> bool:
    return any(value is not None for value in config["power"].values())


def is_study(config: Config) -> bool:
    return is_power(config) or any(config["study"][key] for key in ("scenarios", "methods", "placebo"))
