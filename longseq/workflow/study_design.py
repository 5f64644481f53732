"""From a configuration to a study's design, and to the definition that guards its output folder."""

import hashlib
import inspect
from pathlib import Path
from typing import Any

from longseq.components import RESERVED, target_class
from longseq.core.seeds import Seed
from longseq.errors import InputError
from longseq.options import choices
from longseq.settings import require_confidence
from longseq.study.replicate import Design, Scenario
from longseq.workflow.assembly import METHOD_GROUPS, method_of, model_of, names_of, source_of, variants_of
from longseq.workflow.composition import Composer
from longseq.workflow.saved_config import Config, redacted


def study_design(config: Config, composer: Composer) -> tuple[Design, dict[str, Any], dict[str, Config]]:
    """The design, its definition, and the configuration of each scenario and method under `KIND.NAME`."""
    require_confidence(config["confidence"])
    study = config["study"]
    scenarios = variants_of("study.scenarios", study["scenarios"], ("data", "model")) or {
        config["data"]["name"]: []
    }
    methods = variants_of("study.methods", study["methods"], METHOD_GROUPS) or {"configured": []}
    only = names_of("study.only", study["only"])
    for name in only:
        if name not in scenarios and name not in methods:
            raise InputError(
                f"study.only names no scenario or method '{name}'. {choices(name, [*scenarios, *methods])}"
            )
    by_scenario = {name: composer.vary(config, overrides) for name, overrides in scenarios.items()}
    by_method = {
        name: composer.vary(config, methods[name]) for name in [n for n in methods if n in only] or methods
    }
    design = Design(
        scenarios={
            name: Scenario(source_of(by_scenario[name]), model_of(by_scenario[name]))
            for name in [name for name in scenarios if name in only] or scenarios
        },
        methods={name: method_of(own) for name, own in by_method.items()},
        seed=Seed(config["seed"]),
        confidence=config["confidence"],
    )
    definition = {
        "seed": config["seed"],
        "confidence": config["confidence"],
        "scenarios": {
            name: {
                "data": _essence("data", own),
                "model": {k: v for k, v in own["model"].items() if v is not None},
            }
            for name, own in by_scenario.items()
        },
        "methods": {
            name: {group: _essence(group, own) for group in METHOD_GROUPS} for name, own in by_method.items()
        },
    }
    settings = {
        f"scenario.{name}": {key: own[key] for key in ("data", "model")} for name, own in by_scenario.items()
    }
    settings |= {
        f"method.{name}": {key: own[key] for key in METHOD_GROUPS} for name, own in by_method.items()
    }
    return design, redacted(definition), settings


def _essence(group: str, config: Config) -> dict[str, Any]:
    """What decides a component's numbers.

    Settings at their defaults are left out, so that a checkpoint outlives a release that adds one. The source
    of a plugin from outside is included, since its author may have edited it between two runs.
    """
    settings = config[group]
    target = target_class(group, settings)
    defaults = {name: parameter.default for name, parameter in inspect.signature(target).parameters.items()}
    essence = {"name": settings["name"]} | {
        key: value
        for key, value in settings.items()
        if key not in RESERVED and (key, value) not in defaults.items()
    }
    if not target.__module__.startswith("longseq."):
        source = hashlib.sha256(Path(inspect.getfile(target)).read_bytes()).hexdigest()[:12]
        essence |= {"_target_": settings["_target_"], "source": source}
    return essence
