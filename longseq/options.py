"""The catalogue of options: one YAML file each, built in, installed, or in a user's folder."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cache, cached_property
from importlib import metadata, resources
from pathlib import Path
from typing import Any

from longseq.errors import InputError
from longseq.notes import Note

GROUPS = (
    "data",
    "correlation",
    "variance",
    "resampling",
    "subject_effects",
    "engine",
    "tracking",
    "experiment",
)
ENTRY_POINTS = "longseq.configs"
BUILT_IN = "longseq"


@dataclass(frozen=True)
class Source:
    """A folder with a subfolder for each group that it adds to."""

    name: str
    folder: Path


@dataclass(frozen=True)
class Option:
    group: str
    name: str
    source: Source

    @property
    def path(self) -> Path:
        return self.source.folder / self.group / f"{self.name}.yaml"

    @cached_property
    def description(self) -> str:
        """The comment that the file starts with."""
        for line in self.path.read_text(encoding="utf-8-sig").splitlines():
            if line.strip() and not line.replace(" ", "").startswith("#@"):
                return line.lstrip("# ") if line.startswith("#") else ""
        return ""

    @cached_property
    def settings(self) -> Mapping[str, Any]:
        """`_target_` and the parameters, as the file gives them."""
        from omegaconf import OmegaConf
        from yaml import YAMLError

        try:
            content = OmegaConf.to_container(OmegaConf.load(self.path))
        except (YAMLError, UnicodeError) as error:
            raise InputError(f"{self.path} is not valid YAML: {error}. Correct the file.") from None
        if not isinstance(content, dict):
            raise InputError(f"{self.path} must hold `key: value` lines, starting with _target_.")
        own = (
            content if "_target_" in content else content.get(self.group, {})
        )  # `@package _global_` nests it
        return {str(key): value for key, value in own.items()}


@dataclass(frozen=True)
class Catalogue:
    sources: tuple[Source, ...]
    broken: tuple[Note, ...] = ()

    @cached_property
    def options(self) -> tuple[Option, ...]:
        return tuple(
            Option(group, path.stem, source)
            for group in GROUPS
            for source in self.sources
            for path in sorted((source.folder / group).glob("[!.]*.yaml"))
        )

    def find(self, group: str, name: str) -> Option:
        matches = [option for option in self.options if (option.group, option.name) == (group, name)]
        if len(matches) > 1:
            raise InputError(_clash(matches))
        if not matches:
            names = [option.name for option in self.options if option.group == group]
            raise InputError(f"{group} has no option '{name}'. {choices(name, names)}")
        return matches[0]

    def notes(self) -> Iterator[Note]:
        """Files that cannot be chosen."""
        yield from self.broken
        by_name: dict[tuple[str, str], list[Option]] = {}
        for option in self.options:
            by_name.setdefault((option.group, option.name), []).append(option)
        yield from (
            Note("option_hidden", _clash(options)) for options in by_name.values() if len(options) > 1
        )
        for source in self.sources:
            for path in sorted(path for group in GROUPS for path in (source.folder / group).glob("*.yml")):
                yield Note("option_ignored", f"{path} is ignored. Rename it to end in .yaml.")


def catalogue(folders: Sequence[Path] = ()) -> Catalogue:
    for folder in folders:
        if not folder.is_dir():
            raise InputError(
                f"{folder} is not a folder. Give --config-dir the folder that holds your YAML files."
            )
    installed = _installed()
    own = tuple(Source(str(folder), folder.resolve()) for folder in folders)
    return Catalogue(installed.sources + own, installed.broken) if own else installed


def choices(wrong: str, valid: Sequence[str]) -> str:
    nearest = "".join(f"Did you mean '{name}'? " for name in get_close_matches(wrong, valid, 1))
    return f"{nearest}Valid are: {', '.join(valid)}." if valid else "It takes none."


@cache
def _installed() -> Catalogue:
    sources, broken = [Source(BUILT_IN, Path(str(resources.files("longseq.conf"))))], []
    for entry in sorted(metadata.entry_points(group=ENTRY_POINTS), key=lambda entry: entry.name):
        try:
            sources += [Source(entry.name, Path(folder)) for folder in list(entry.load().__path__)[:1]]
        except (
            Exception
        ) as error:  # someone else's broken package must not stop an analysis that has no use for it
            message = (
                f"The options of '{entry.name}' ({entry.value}) could not be loaded: {error}. Reinstall it."
            )
            broken.append(Note("option_ignored", message))
    return Catalogue(tuple(sources), tuple(broken))


def _clash(options: Sequence[Option]) -> str:
    first, last = options[0], options[-1]
    holder = "a built-in option" if first.source.name == BUILT_IN else f"an option from {first.source.name}"
    return f"{last.path} hides {holder} of the same name, {first.group}={first.name}. Rename that file."
