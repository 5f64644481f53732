"""Overrides as users type them, with no quotes but the shell's, put into Hydra's grammar."""

import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, Override
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from longseq.base.notes import InputError
from longseq.base.quoting import decoded
from longseq.workflow.config.options import Catalogue

# Values that are text whatever they look like: a formula, a column called 1e3, a path with a comma.
_LITERAL = re.compile(
    r"model\.\w+|contrasts\..+|curve\.(over|average_over)|predict|power\.pilot|.*\.path|data\.(count|entry|exit|where)"
)
_PATH = re.compile(r"output|predict|power\.pilot|.*\.(path|uri|times|subjects)")
_INTERPOLATED = re.compile(r"output|.*\.(uri|address|experiment)|data\.(times|subjects|sheet)")
# The last two name a file or a sheet, unless they count subjects or sheets.
_FUNCTION = r"(?i:null)|(range|choice|sort|shuffle|tag|int)\(.*\)"
_COUNTS = {
    "data.subjects": re.compile(rf"\s*\+?(0|[1-9][\d_]*)(, *[\d_]+)*\s*|{_FUNCTION}"),
    "data.sheet": re.compile(rf"(0|[1-9]\d*)|{_FUNCTION}"),
}
# OmegaConf has no escape for its mark of a missing value. A column is found whatever spaces its name has.
MISSING, NOT_MISSING = "???", "??? "
_PAIRS = {"(": ")", "[": "]", "{": "}", "`": "`", "'": "'", '"': '"'}


@dataclass(frozen=True)
class Typed:
    prefix: str  # +, ++, ~ or nothing
    key: str
    text: str | None  # None only in ~KEY

    @staticmethod
    def of(override: str) -> "Typed":
        match = re.fullmatch(r"(\+{0,2}|~)([^=]+)(?:=(.*))?", override.lstrip(), flags=re.DOTALL)
        prefix, key, text = match.groups() if match else ("", "", None)
        if key.startswith("~") and not prefix:
            prefix, key = "~", key[1:]
        if not key or (text is None and prefix != "~"):
            raise InputError(
                f"Cannot read '{override}'. Write KEY=VALUE, or KEY=null to unset, and put the whole of it in quotes "
                "if it has spaces."
            )
        if re.match(r"hydra[./](launcher|sweeper)", key):
            raise InputError(
                "longseq runs its jobs over Dask, and not through Hydra's launchers or sweepers. Use engine=local, "
                "or engine=cluster engine.address=tcp://HOST:PORT."
            )
        if key.startswith(("hydra.", "hydra/")):
            raise InputError(
                "Hydra's own settings have no effect here. Use output=FOLDER, and engine= for parallel work."
            )
        if text is not None and not _PATH.fullmatch(key):
            key, text = decoded(key), decoded(text)
        return Typed(prefix, key.strip(), text)

    def __str__(self) -> str:
        return self.prefix + self.key + ("" if self.text is None else f"={self.text}")

    @property
    def _is_text(self) -> bool:
        if self.key in _COUNTS:
            return not _COUNTS[self.key].fullmatch(self.text or "")
        return bool(_LITERAL.fullmatch(self.key) or _INTERPOLATED.fullmatch(self.key))

    def for_hydra(self) -> str:
        """`+` also replaces, so that a list of overrides means the same on any base."""
        prefix = "++" if self.prefix == "+" else self.prefix
        return str(
            replace(self, prefix=prefix, text=None if self.text is None else self._in_grammar(self.text))
        )

    @property
    def value(self) -> Any:
        with explained():
            return _parsed(self._in_grammar(self.text or "")).value()

    def _in_grammar(self, text: str) -> str:
        """As typed if Hydra can read it so, and otherwise in quotes."""
        literal = not _INTERPOLATED.fullmatch(self.key)
        if self._is_text or text == MISSING:
            return quoted(text, literal=literal)
        if text.startswith("[") and MISSING in (item.strip("'\"") for item in between_commas(text[1:-1])):
            return f"[{','.join(map(quoted, between_commas(text[1:-1])))}]"
        try:
            is_sweep = _parsed(text).is_sweep_override()
        except HydraException:
            if text.startswith("[") and text.endswith("]"):
                return f"[{','.join(quoted(item.strip()) for item in between_commas(text[1:-1]))}]"
            return quoted(text)
        if is_sweep:
            raise InputError(
                f"{self.key}={text} gives several values. Add -m for a sweep, or brackets for a list."
            )
        return text

    def alternatives(self, options: Catalogue) -> list[str]:
        """What it stands for in a sweep."""
        if self.text is None:
            return [str(self)]
        texts = between_commas(self.text)  # these keep their spelling, which names the jobs
        if len(texts) == 1 and not self._is_text:
            with suppress(HydraException):
                parsed = _parsed(self.text)
                if isinstance(glob := parsed._value, Glob):
                    texts = glob.filter(options.names(self.key))
                elif parsed.is_sweep_override():
                    texts = list(parsed.sweep_string_iterator())
        if not texts:
            raise InputError(f"{self} gives no value to sweep over. `longseq plugins` lists the options.")
        return [str(replace(self, text=text)) for text in texts]


def sweep(overrides: Sequence[str], options: Catalogue) -> list[tuple[list[str], list[str]]]:
    """For each job, all its overrides and those that set it apart."""
    axes = [Typed.of(override).alternatives(options) for override in overrides]
    return [
        (list(job), [override for override, axis in zip(job, axes, strict=True) if len(axis) > 1])
        for job in itertools.product(*axes)
    ]


def quoted(text: str, *, literal: bool = True) -> str:
    """In the quotes of Hydra's grammar, unless it has them already or is null."""
    text = MISSING if text in (f"'{MISSING}'", f'"{MISSING}"') else text
    if text == "null" or re.fullmatch(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""", text):
        return text
    text = escaped(text) if literal else text
    return "'" + re.sub(r"(\\*)('|\Z)", lambda match: match[1] * 2 + ("\\'" if match[2] else ""), text) + "'"


def escaped(value: Any) -> Any:
    """So that OmegaConf finds no interpolation in it, at any depth."""
    if isinstance(value, dict):
        return {key: escaped(item) for key, item in value.items()}
    if isinstance(value, list):
        return [escaped(item) for item in value]
    if value == MISSING:
        return NOT_MISSING
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def unescaped(value: Any) -> Any:
    """What OmegaConf does not undo by itself."""
    if isinstance(value, dict):
        return {key: unescaped(item) for key, item in value.items()}
    return (
        list(map(unescaped, value)) if isinstance(value, list) else MISSING if value == NOT_MISSING else value
    )


@contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, UnicodeError) as error:
        cause = " ".join(str(error).split("\nSee http")[0].split("\nConfig search path")[0].split())
        raise InputError(f"The configuration cannot be read: {cause}") from None


def _parsed(text: str) -> Override:
    return OverridesParser.create().parse_override(f"x={text}")


def between_commas(text: str) -> list[str]:
    """Those outside brackets and quotes."""
    parts, closers = [""], list[str]()
    for character in text:
        if closers and character == closers[-1]:
            closers.pop()
        elif character in _PAIRS and not (closers and closers[-1] in "`'\""):
            closers.append(_PAIRS[character])
        if character == "," and not closers:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts] if len(parts) > 1 else parts
