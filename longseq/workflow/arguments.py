"""The command line of `fit` and `study`: flags, and overrides that need no quotes but the shell's."""

import argparse
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from longseq.errors import InputError

# Values that are text whatever they look like: a formula, a column called 1e3, a path with a comma.
_LITERAL = re.compile(r"model\.\w+|contrasts\..+|curve\.(over|average_over)|predict|.*\.path")
_INTERPOLATED = re.compile(r"output|.*\.(uri|address|experiment)")
_PAIRS = {"(": ")", "[": "]", "{": "}", "`": "`", "'": "'", '"': '"'}


@dataclass(frozen=True)
class Arguments:
    overrides: tuple[str, ...]
    multirun: bool
    folders: tuple[Path, ...]
    config: Path | None
    show_config: bool


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")

    def add_folders(self) -> None:
        self.add_argument(
            *("--config-dir", "-cd", "--config-path", "-cp"),
            action="append",
            default=[],
            type=Path,
            metavar="DIR",
            help="a folder with your own options (DIR/GROUP/NAME.yaml) and their Python modules",
        )


def parse(command: str, description: str, epilog: str, words: Sequence[str]) -> Arguments:
    parser = Parser(
        f"longseq {command}",
        description=description,
        epilog=epilog,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="an option or a setting")
    parser.add_argument("-m", "--multirun", action="store_true", help="sweep over values given as KEY=A,B")
    parser.add_argument(
        "--config", type=Path, metavar="FILE", help="start from a YAML file, such as a run's config.yaml"
    )
    parser.add_folders()
    parser.add_argument("--config-name", "-cn", metavar="NAME", help="as --config DIR/NAME.yaml")
    parser.add_argument("--cfg", "-c", choices=["job"], help="print the configuration and stop")
    parsed = parser.parse_intermixed_args(words)
    config = parsed.config
    if parsed.config_name:
        name = parsed.config_name.removesuffix(".yaml") + ".yaml"
        paths = [folder / name for folder in parsed.config_dir or [Path()]]
        config = next((path for path in paths if path.is_file()), None if name == "config.yaml" else paths[0])
    if config is not None and config.is_dir():
        config /= "config.yaml"
    return Arguments(
        tuple(parsed.overrides), parsed.multirun, tuple(parsed.config_dir), config, bool(parsed.cfg)
    )


def split(override: str) -> tuple[str, str, str]:
    """The prefix (+, ++ or ~), the key and the value."""
    match = re.fullmatch(r"(\+{0,2}|~)([^=]+)=(.*)", override, flags=re.DOTALL)
    if match is None or match[1] == "~":
        raise InputError(
            f"Cannot read '{override}'. Write KEY=VALUE, or KEY=null to unset, and put the whole of it in quotes "
            "if it has spaces."
        )
    return match[1], match[2].strip(), match[3]


def is_text(key: str) -> bool:
    return bool(_LITERAL.fullmatch(key) or _INTERPOLATED.fullmatch(key))


def quoted(key: str, value: str) -> str:
    """The value in the quotes of Hydra's grammar, unless it has them already or is null."""
    if value == "null" or re.fullmatch(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""", value):
        return value
    if not _INTERPOLATED.fullmatch(key):
        value = re.sub(r"(\\*)\$\{", r"\1\1\\${", value)
    return "'" + re.sub(r"(\\*)('|\Z)", lambda match: match[1] * 2 + ("\\'" if match[2] else ""), value) + "'"


def alternatives(value: str) -> list[str]:
    """A sweep's values: what lies between the commas that are outside brackets and quotes."""
    parts, closers = [""], list[str]()
    for character in value:
        if closers and character == closers[-1]:
            closers.pop()
        elif character in _PAIRS and not (closers and closers[-1] in "`'\""):
            closers.append(_PAIRS[character])
        if character == "," and not closers:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts] if len(parts) > 1 else parts
