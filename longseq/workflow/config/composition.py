"""Composes options and overrides into one plain configuration, with Hydra, from the defaults or from a saved run."""

import json
import re
import sys
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path
from typing import Any, cast

from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf, open_dict

from longseq.base.codes import Code
from longseq.base.notes import InputError, Note
from longseq.base.validation import choices
from longseq.tracking import saved_config
from longseq.tracking.saved_config import Config
from longseq.workflow import console
from longseq.workflow.config.options import BUILT_IN, GROUPS, RESERVED, Catalogue
from longseq.workflow.config.overrides import TypedOverride, as_input_errors, escaped, quoted, unescaped

# In these sections the user names the keys.
OPEN_SECTIONS = (
    "effects",
    "contrasts",
    "data.rename",
    "data.columns",
    "table.methods",
    "study.scenarios",
    "study.methods",
    "study.fallbacks",
)
# the groups whose options name a class
COMPONENTS = tuple(group for group in GROUPS if group != "experiment")
# To vary a configuration, its present settings are stored in each group as an option of this name.
KEPT = "_kept_"
# An added key that is this similar to a real one, by difflib's ratio, is taken for a typing mistake.
_TYPO_SIMILARITY = 0.8
# longseq has no use for these parts of Hydra's own configuration, and loading them is a quarter of the time.
_WITHOUT_UNUSED_GROUPS = ("~hydra/help", "~hydra/hydra_help", "~hydra/hydra_logging", "~hydra/job_logging")
# Hydra has no exception class for an unknown key, and gives the key only in this message.
UNKNOWN_KEY_MESSAGE = re.compile(r"Could not override '(.*?)'\. To append")


class Composer:
    """Makes configurations from a catalogue of options, starting from the file `primary` or the defaults."""

    def __init__(self, catalogue: Catalogue, primary: Path | None = None) -> None:
        self.catalogue, self._primary = catalogue, primary
        self._saved = saved_config.read(primary) if primary else None
        self._built_in = catalogue.sources[0].folder
        self._announced: set[str] = set()
        # The user's folders go last on the path, so that a user's file cannot replace a module that longseq needs.
        sys.path += [path for folder in catalogue.user_folders if (path := str(folder)) not in sys.path]

    @property
    def repeats_a_run(self) -> bool:
        return self._saved is not None

    def compose(self, overrides: Sequence[str]) -> Config:
        """Return the resolved configuration for these overrides, and warn once of each key that longseq ignores."""
        if self._saved is not None:
            config = self.vary(self._saved, overrides)
        else:
            config = self._with_overrides(
                self._primary or self._built_in / "config.yaml", list(map(TypedOverride.of, overrides))
            )
        for key in config.keys() - {*self._skeleton, *GROUPS, *self._announced}:
            self._announced.add(key)
            console.warn(
                Note(
                    Code.KEY_UNUSED,
                    f"'{key}' is no setting of longseq. It is only recorded, or read as ${{{key}}}.",
                )
            )
        return config

    def vary(self, config: Config, overrides: Sequence[str]) -> Config:
        """Return a configuration with further overrides. Choosing another option discards the former's settings."""
        for group in COMPONENTS:
            if not isinstance(config.get(group, {}), dict):
                raise InputError(
                    f"A saved {group} needs its block of settings. Restore it, and give {group}=NAME instead."
                )
        typed = list(map(TypedOverride.of, overrides if "data" in config else ["data=file", *overrides]))
        if any(override.key == "model" and not (override.text or "").startswith("{") for override in typed):
            raise InputError(
                "A model cannot be chosen by name here. Set its keys, as in model.subject=driver."
            )
        current = {group: config.get(group, {}).get("name") for group in COMPONENTS}
        current["experiment"] = config.get("experiment")
        last_by_group = {override.key: override for override in typed if override.key in GROUPS}
        changed = {
            group: self._option_name(override)
            for group, override in last_by_group.items()
            if override.text != current[group] or not override.text
        }
        if "experiment" in changed and current["experiment"]:
            raise InputError(f"This run has experiment={current['experiment']} already. Leave out --config.")
        outside_groups = {key: value for key, value in config.items() if key not in GROUPS}
        if "data" in changed and "model" in self.catalogue.find("data", changed["data"]).beyond_its_group:
            outside_groups = self._without_settings_of_data(outside_groups, current["data"])
        kept_groups = [group for group in COMPONENTS if group in config and group not in changed]
        store = ConfigStore.instance()
        with as_input_errors():
            # `model` comes before the other groups in the defaults list, so a newly chosen option overrides these.
            store.store(
                KEPT,
                OmegaConf.merge(self._skeleton, escaped(outside_groups)),
                group="model",
                package="_global_",
            )
            for group in kept_groups:
                settings = escaped(config[group]) | self._added_since(config[group], group, typed)
                store.store(KEPT, {"name": None} | settings, group=group)
        inherited = [
            override for group, name in changed.items() for override in self._inherited(config, group, name)
        ]
        effective = [override for override in typed if override.key not in GROUPS or override.key in changed]
        bases = [f"{group}={KEPT}" for group in ("model", *kept_groups)]
        varied = self._with_overrides(
            self._built_in / "config.yaml", inherited + effective, bases, added=config.keys()
        )
        return varied | {"experiment": varied["experiment"] or current["experiment"]}

    def _added_since(self, saved: Config, group: str, overrides: Sequence[TypedOverride]) -> Config:
        """Return the defaults of overridden keys that an option has gained since its settings were saved."""
        if saved.get("name") not in self.catalogue.names(group):
            return {}
        keys = {override.key for override in overrides if not override.prefix}
        defaults = self.catalogue.find(group, saved["name"]).settings
        return {
            key: value for key, value in defaults.items() if key not in saved and f"{group}.{key}" in keys
        }

    @cached_property
    def _skeleton(self) -> DictConfig:
        """Every key outside the groups, at its default."""
        skeleton = cast(DictConfig, OmegaConf.load(self._built_in / "config.yaml"))
        del skeleton["defaults"]
        skeleton["model"] = OmegaConf.load(self._built_in / "model/default.yaml")
        return skeleton

    def _option_name(self, override: TypedOverride) -> str:
        """Return the option that an override of a group chooses, or `null` for no experiment."""
        group, name = override.key, override.text or ""
        if override.prefix == "~":
            if group == "experiment":
                return "null"
            raise InputError(
                f"Every run needs a {group}. Choose one of: {', '.join(self.catalogue.names(group))}."
            )
        if "," in name or name.startswith(("glob(", "choice(")):
            raise InputError(f"{group}={name} names several options. Add -m to run them as a sweep.")
        return name if (group, name) == ("experiment", "null") else self.catalogue.find(group, name).name

    def _without_settings_of_data(self, config: Config, data_option: str | None) -> Config:
        """Return the configuration without the values that this data option set. The user's own values stay.

        A built-in data set's confounders, curve and outcomes mean nothing for other data.
        """
        set_by_data: Mapping[str, Any] = {}
        if data_option in self.catalogue.names("data"):
            set_by_data = self.catalogue.find("data", data_option).beyond_its_group
        remaining = {}
        for section, content in config.items():
            if (section, content) in set_by_data.items():
                continue
            if isinstance(content, dict):
                preset = set_by_data.get(section, {})
                content = {key: value for key, value in content.items() if (key, value) not in preset.items()}
            remaining[section] = content
        return remaining

    def _inherited(self, config: Config, group: str, name: str) -> list[TypedOverride]:
        """Return overrides for the settings that the newly chosen option `name` takes from the former one.

        The settings of an adaptive option pass to its candidates, and `slope_error` passes to any subject effects.
        """
        if group not in ("correlation", "variance", "subject_effects") or group not in config:
            return []
        former, accepted = config[group], self.catalogue.find(group, name).settings
        keys = [key for key in accepted if key not in RESERVED and former.get(key) is not None]
        if group == "subject_effects":
            keys = [key for key in keys if key == "slope_error"]
        elif keys:
            from longseq.workflow.config.components import can_choose  # It loads the core, which is slow.

            if not can_choose(group, former["name"], name):
                return []
        return [TypedOverride("", f"{group}.{key}", json.dumps(former[key])) for key in keys]

    def _with_overrides(
        self,
        primary: Path,
        overrides: Sequence[TypedOverride],
        bases: Sequence[str] = (),
        added: Collection[str] = (),
    ) -> Config:
        """Return the checked configuration that Hydra composes from the file `primary` and the overrides.

        `bases` are choices of options that precede the overrides. `added` are extra top-level keys to allow.
        """
        names = {
            override.key: self._option_name(override) for override in overrides if override.key in GROUPS
        }
        group_choices = [
            *bases,
            *(f"~{group}" if name == "null" else f"{group}={name}" for group, name in names.items()),
        ]
        settings, open_entries = [], []
        for override in overrides:
            section = next(
                (section for section in OPEN_SECTIONS if override.key.startswith(f"{section}.")), None
            )
            if section is not None:
                open_entries.append((section, override))
            elif override.key in OPEN_SECTIONS and not override.prefix:
                settings.append(replace(override, prefix="++"))  # Without it, Hydra refuses new keys.
            elif override.key not in GROUPS:
                settings.append(override)
        try:
            job, chosen = self._composed(
                primary, [*group_choices, *(override.for_hydra() for override in settings)]
            )
        except InputError as error:
            if unknown := UNKNOWN_KEY_MESSAGE.search(str(error)):
                raise self._unknown_key(
                    self._plain(*self._composed(primary, group_choices)), unknown[1]
                ) from None
            raise
        with as_input_errors():
            # So ~KEY leaves a key at its default.
            job = cast(DictConfig, OmegaConf.merge(self._skeleton, job))
            for section, override in open_entries:
                _set_entry(job, section, override)
        config = self._plain(job, chosen)
        added_now = [override.key.partition(".")[0] for override in settings if "+" in override.prefix]
        self._check_keys(config, [*added, *added_now])
        return config

    def _composed(self, primary: Path, overrides: Sequence[str]) -> tuple[DictConfig, dict[str, str | None]]:
        """Return what Hydra composes, without Hydra's own settings, and the option chosen in each group."""
        search = ",".join(quoted(f"file://{source.folder}") for source in self.catalogue.sources)
        with as_input_errors(), initialize_config_dir(str(primary.parent.resolve()), version_base="1.3"):
            composed = compose(
                primary.stem,
                [*overrides, *_WITHOUT_UNUSED_GROUPS, f"hydra.searchpath=[{search}]"],
                return_hydra_config=True,
            )
            job = OmegaConf.masked_copy(composed, [str(key) for key in composed if key != "hydra"])
            return job, dict(composed.hydra.runtime.choices)

    def _plain(self, job: DictConfig, chosen: dict[str, str | None]) -> Config:
        """Return the configuration as resolved dictionaries, with the name of each group's option."""
        with as_input_errors():
            config = cast(Config, unescaped(OmegaConf.to_container(job, resolve=True, throw_on_missing=True)))
        for group in GROUPS:
            if (name := chosen.get(group)) and name != KEPT:
                self.catalogue.find(group, name)  # This refuses a name that two files have.
        for group in COMPONENTS:
            if not isinstance(config.get(group), dict):
                raise InputError(
                    f"The configuration chooses no {group}. Start your file with `defaults: [config, _self_]`, "
                    f"and choose options there, as in `- override {group}: NAME`."
                )
            config[group] = {"name": chosen.get(group)} | config.pop(group)
        return config | {"experiment": chosen.get("experiment")}

    def _check_keys(self, config: Config, added: Collection[str]) -> None:
        """Refuse unknown keys, except those added on purpose that do not look like a typing mistake.

        A component's keys are checked later, against its class.
        """
        known = cast(Config, OmegaConf.to_container(self._skeleton)) | dict.fromkeys(GROUPS)
        for key, value in config.items():
            if key not in known and (
                key not in added or get_close_matches(str(key), list(known), cutoff=_TYPO_SIMILARITY)
            ):
                raise self._unknown_key(known, str(key))
            defaults = known.get(key)
            if isinstance(value, dict) and isinstance(defaults, dict) and key not in OPEN_SECTIONS:
                for unknown in value.keys() - defaults.keys():
                    raise self._unknown_key(known, f"{key}.{unknown}")

    def _unknown_key(self, config: Config, dotted: str) -> InputError:
        """Return the error for the first unknown part of a dotted key, with the keys and options that may be meant."""
        node: Any = config
        parts = dotted.split(".")
        depth = 0
        while depth < len(parts) - 1 and isinstance(node, dict) and parts[depth] in node:
            node, depth = node[parts[depth]], depth + 1
        path, key = ".".join(parts[:depth]), parts[depth]
        if not isinstance(node, dict):
            node = {}
        owner = f"{path}={node['name']}" if path in GROUPS and "name" in node else path or "The configuration"
        options_with_key = [
            f"{path}={option.name}"
            for option in self.catalogue.options
            if (option.group, option.source.name) == (path, BUILT_IN) and key in option.settings
        ]
        remedy = f"Add {' or '.join(options_with_key)}, if you meant that. " if options_with_key else ""
        remedy += choices(key, [name for name in node if name not in RESERVED])
        return InputError(f"{owner} has no key '{key}'. {remedy}")


def _set_entry(job: DictConfig, section: str, override: TypedOverride) -> None:
    """Set or remove an entry of an open section. Hydra's grammar would refuse a name such as "late vs early"."""
    name, entries = override.key.removeprefix(f"{section}."), OmegaConf.select(job, section)
    if entries is None and section.startswith("data."):
        with open_dict(job):
            # A run that an earlier release saved lacks the section. Its class checks the key.
            OmegaConf.update(job, section, {})
        entries = OmegaConf.select(job, section)
    if not OmegaConf.is_dict(entries):
        raise InputError(f"{section} is {entries}, so it cannot take '{name}'. Leave it at its default.")
    with open_dict(entries):
        if override.prefix != "~":
            entries[name] = override.value
        elif entries.pop(name, None) is None:
            raise InputError(f"{section} has no entry '{name}'. {choices(name, list(entries))}")
