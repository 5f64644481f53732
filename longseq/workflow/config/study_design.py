"""From a configuration to a study's design and its definition.

The definition holds all that decides the study's numbers. A saved study is carried on only if it is the same.
"""

import hashlib
import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from hydra.utils import get_object

from longseq.base.codes import Code
from longseq.base.notes import InputError, Note
from longseq.base.quoting import quote, quote_all
from longseq.base.seeds import Seed
from longseq.base.validation import choices, require_choice, require_confidence
from longseq.core.candidates import Adaptive
from longseq.core.method import Method
from longseq.core.panel.building import build_panel
from longseq.results.summary import data_hash
from longseq.study.replicate import Design
from longseq.study.scenario import PLACEBOS, Observed, Placebo, Scenario, Simulation
from longseq.tracking.saved_config import Config, redacted, with_full_paths
from longseq.workflow.config.components import (
    METHOD_GROUPS,
    build,
    method_of,
    model_of,
    names_of,
    target_class,
    variants_of,
)
from longseq.workflow.config.composition import Composer
from longseq.workflow.config.options import RESERVED
from longseq.workflow.config.overrides import with_plain_values

METHOD_KEYS = (*METHOD_GROUPS, "rules")


def study_design(config: Config, composer: Composer) -> tuple[Design, dict[str, Any], dict[str, Config]]:
    """Return the design, its definition, and the settings of each `scenario.NAME` and `method.NAME`."""
    require_confidence(config["confidence"])
    study = config["study"]
    scenarios = variants_of(
        "study.scenarios", study["scenarios"], ("data", "model", "family", "study.placebo")
    ) or {config["data"]["name"]: []}
    methods = variants_of("study.methods", study["methods"], METHOD_KEYS) or {"configured": []}
    fallbacks = variants_of("study.fallbacks", study["fallbacks"], METHOD_KEYS)
    varied = _varier(config, composer)
    scenario_configs = {name: varied(*overrides) for name, overrides in scenarios.items()}
    if any(scenario_config["study"]["placebo"] is not None for scenario_config in scenario_configs.values()):
        methods = _with_configured(methods, config, varied)
    only = names_of("study.only", study["only"])
    for name in only:
        if name not in scenarios | methods | fallbacks:
            raise InputError(
                f"study.only names no scenario or method '{name}'. {choices(name, [*scenarios, *methods, *fallbacks])}"
            )
    all_scenarios = _scenarios(scenario_configs, Seed(config["seed"]))
    scenario_names = [name for name in scenarios if name in only] or list(scenarios)
    chosen_scenarios, notes = _possible_scenarios({name: all_scenarios[name] for name in scenario_names})
    all_methods = methods | fallbacks
    method_names = [name for name in all_methods if name in only]
    if not method_names:
        method_names = list(methods)
        replaceable = {
            name: method_of(varied(*methods[name])) for name in methods if fallbacks and name != "configured"
        }
        if unsuitable := _unsuitable_methods(replaceable, chosen_scenarios):
            method_names = [name for name in all_methods if name not in unsuitable]
            message = (
                f"{quote_all(unsuitable)} cannot serve these data, so {quote_all(fallbacks)} run instead."
            )
            notes += (Note(Code.METHODS_REPLACED, message),)
    method_configs = {name: varied(*all_methods[name]) for name in method_names}
    design = Design(
        scenarios=chosen_scenarios,
        methods={name: method_of(method_config) for name, method_config in method_configs.items()},
        seed=Seed(config["seed"]),
        confidence=config["confidence"],
        notes=notes,
    )
    is_adaptive = any(isinstance(method.correlation, Adaptive) for method in design.methods.values())
    definition = {
        "seed": config["seed"],
        "confidence": config["confidence"],
        "scenarios": {
            name: _scenario_definition(scenario_configs[name], all_scenarios[name], is_adaptive=is_adaptive)
            for name in scenario_configs
        },
        "methods": {
            name: _method_definition(method_config) for name, method_config in method_configs.items()
        },
    }
    settings = {}
    for name, scenario_config in scenario_configs.items():
        settings[f"scenario.{name}"] = {key: scenario_config[key] for key in ("data", "model", "family")}
        if placebo := scenario_config["study"]["placebo"]:
            settings[f"scenario.{name}"]["study.placebo"] = placebo
    for name, method_config in method_configs.items():
        settings[f"method.{name}"] = {key: method_config[key] for key in METHOD_KEYS}
    return design, redacted(definition), settings


def _varier(config: Config, composer: Composer) -> Callable[..., Config]:
    """Return a function from the overrides of a scenario or a method to its configuration."""
    # Hydra takes a fraction of a second for each, and longer if it must copy the study's lists.
    base = config | {"study": config["study"] | {"scenarios": {}, "methods": {}, "fallbacks": {}}}

    @cache
    def varied(*overrides: str) -> Config:
        return with_plain_values(base, overrides) or composer.vary(base, overrides)

    return varied


def _possible_scenarios(scenarios: dict[str, Scenario]) -> tuple[dict[str, Scenario], tuple[Note, ...]]:
    """Return the scenarios without the placebos that the data or the model rule out, and a note on each of those."""
    causes = {
        name: f"The placebo {quote(name)} {scenario.obstacle}"
        for name, scenario in scenarios.items()
        if isinstance(scenario, Placebo) and scenario.obstacle
    }
    if len(causes) == len(scenarios):
        raise InputError(
            f"{next(iter(causes.values()))}. Choose another placebo, such as row, or change the model."
        )
    possible = {name: scenario for name, scenario in scenarios.items() if name not in causes}
    return possible, tuple(
        Note(Code.PLACEBO_LEFT_OUT, f"{cause}, so it is left out.") for cause in causes.values()
    )


def _unsuitable_methods(methods: Mapping[str, Method], scenarios: Mapping[str, Scenario]) -> list[str]:
    """Return the names of the methods that cannot serve the data to which placebos are added."""
    if not methods:
        return []
    by_data = {
        scenario.observed: scenario
        for scenario in reversed(list(scenarios.values()))
        if isinstance(scenario, Placebo)
    }
    # The placebo is added, since model.varying may name it.
    panels = [build_panel(placebo.data(placebo.dataset(Seed(0).rng()))) for placebo in by_data.values()]
    unsuitable = []
    for name, method in methods.items():
        try:
            for panel in panels:
                method.check(panel)
        except InputError:
            unsuitable.append(name)
    return unsuitable


def _with_configured(
    methods: dict[str, list[str]], config: Config, varied: Callable[..., Config]
) -> dict[str, list[str]]:
    """Return the methods, with the configured one added if it is missing: a placebo is run to check that one."""
    method_configs = [varied(*overrides) for overrides in methods.values()]
    if any(
        all(method_config[group] == config[group] for group in METHOD_GROUPS)
        for method_config in method_configs
    ):
        return methods
    return {"configured": []} | methods


def _scenarios(configs: Mapping[str, Config], seed: Seed) -> dict[str, Scenario]:
    scenarios: dict[str, Scenario] = {}
    observed: dict[str, Observed] = {}  # Placebos on the same data and model share them.
    for name, config in configs.items():
        source, model, kind = build("data", config["data"]), model_of(config), config["study"]["placebo"]
        confounders = names_of("confounders", config["confounders"])
        if kind is None:
            scenarios[name] = Simulation(source, model, confounders)
            continue
        require_choice("study.placebo", kind, *PLACEBOS)
        if (key := repr((config["data"], model))) not in observed:
            # With this seed, simulated data are those that `longseq fit` would see.
            dataset = source.load(model, seed.child("data").rng())
            observed[key] = Observed.of(replace(dataset, fingerprint=data_hash(dataset)), model)
        scenarios[name] = Placebo(observed[key], kind, confounders)
    return scenarios


def _scenario_definition(config: Config, scenario: Scenario, *, is_adaptive: bool) -> dict[str, Any]:
    """Return what decides a scenario's numbers. The confounders do so only if some method is adaptive."""
    data = config["data"] if config["study"]["placebo"] is None else with_full_paths(config["data"])
    definition: dict[str, Any] = {
        "data": _component_definition("data", data),
        "model": {key: value for key, value in config["model"].items() if value is not None},
    }
    if config["family"]["name"] != "poisson":
        definition["family"] = _component_definition("family", config["family"])
    if isinstance(scenario, Placebo):
        definition["placebo"] = scenario.kind
        # A file may change between two runs, and keep its name.
        definition["data_hash"] = scenario.observed.dataset.fingerprint
    if is_adaptive and scenario.confounders:
        definition["confounders"] = list(scenario.confounders)
    return definition


def _method_definition(config: Config) -> dict[str, Any]:
    definition: dict[str, Any] = {
        group: _component_definition(group, config[group]) for group in METHOD_GROUPS
    }
    if config["rules"] is not None:
        definition["rules"] = str(config["rules"])
    return definition


def _component_definition(group: str, settings: Config) -> dict[str, Any]:
    """Return what decides a component's numbers.

    Settings at their defaults are left out, so that a checkpoint outlives a release that adds one. The source
    of a plugin from outside is included, since its author may have edited it between two runs.
    """
    target = target_class(group, settings)
    defaults = {name: parameter.default for name, parameter in inspect.signature(target).parameters.items()}
    definition = {"name": settings["name"]} | {
        key: value
        for key, value in settings.items()
        if key not in RESERVED and (key, value) not in defaults.items()
    }
    # Without subject effects there is no stage two for slope_error to change.
    if not getattr(target, "fixed", True):
        definition.pop("slope_error", None)
    if not target.__module__.startswith("longseq."):
        plugins = [
            target,
            *(get_object(path) for value in settings.values() for path in _nested_targets(value)),
        ]
        files = [file for plugin in plugins if (file := getattr(inspect.getmodule(plugin), "__file__", None))]
        source_hash = hashlib.sha256(b"".join(Path(file).read_bytes() for file in files)).hexdigest()[:12]
        definition |= {"_target_": settings["_target_"], "source": source_hash}
    return definition


def _nested_targets(value: Any) -> list[str]:
    """Return each `_target_` in a setting, at any depth, that is from outside longseq."""
    if isinstance(value, list):
        return [path for nested in value for path in _nested_targets(nested)]
    if not isinstance(value, dict):
        return []
    paths = _nested_targets(list(value.values()))
    if "_target_" in value and not value["_target_"].startswith("longseq."):
        return [value["_target_"], *paths]
    return paths
