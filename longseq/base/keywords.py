"""Errors for callers in Python, who know a setting by its keyword and not by the command's key.

Messages are written once, with keys: "Set model.exposure=null". The public functions reword them on the way out, to
"Set exposure=None". The command calls some of those functions too, and turns the rewording off while it runs.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeVar, cast

from longseq.base.notes import LongseqError

Function = TypeVar("Function", bound=Callable[..., Any])

# Each of these keys is a keyword of `longseq.fit` or of `Result.rate_curve`, under its last name.
_ARGUMENT = (
    r"model\.(?:formula|subject|time_format|time_zone|time_effects|time|exposure|where|strata|weights|trials|varying)"
    r"|data\.(?:missing|decimal)"
    r"|curve\.(?:over|average_over|per|df)"
)
# Each of these is a keyword that takes an option's name. Its own keys are keywords of the option's class.
_GROUP = "family|correlation|variance|resampling|subject_effects"
# Users' text is quoted, and must stay as it is. A quote inside a word is an apostrophe.
_QUOTED = r"""(?<![\w=])(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")"""
# A value ends at a space, and a stop or a comma before that belongs to the sentence.
_VALUE = r"""'[^']*'|"[^"]*"|\S*[^\s.,;:)]"""
_SETTING = re.compile(
    rf"{_QUOTED}|(?<![\w.])(?:(?P<argument>{_ARGUMENT})|(?P<group>{_GROUP})(?:\.(?P<key>[a-z]\w*)|(?==)))\b"
    rf"(?:=(?P<value>{_VALUE}))?"
)
_FORMULA_FOR_SHELL = re.compile(r'"model\.formula=')  # A shell needs the key inside the quotes too.
# A program has no engine. It sets these things in Dask itself.
_IN_DASK = {
    "engine.memory": "the workers' memory_limit",
    "engine.scratch": "Dask's setting temporary-directory",
    "engine.workers": "workers",
}
_CONSTANTS = {"null": "None", "true": "True", "false": "False"}

# Its appends and pops are safe between threads, as a flag's resets are not.
_running_commands: list[object] = []


@contextmanager
def as_command() -> Iterator[None]:
    """Leave the keys in all messages, on any thread of this process."""
    _running_commands.append(object())
    try:
        yield
    finally:
        _running_commands.pop()


def is_command_running() -> bool:
    """Whether the caller is the command, and not a program in Python."""
    return bool(_running_commands)


def for_caller(message: str) -> str:
    """The message with keywords in the place of keys, unless the command is running."""
    if is_command_running():
        return message
    for key, words in _IN_DASK.items():
        message = message.replace(key, words)
    return _SETTING.sub(_as_keyword, _FORMULA_FOR_SHELL.sub('model.formula="', message))


def naming_keywords(function: Function) -> Function:
    """Reword the errors that a public function raises, with `for_caller`."""

    @wraps(function)
    def reworded(*arguments: Any, **keywords: Any) -> Any:
        try:
            return function(*arguments, **keywords)
        except LongseqError as error:
            error.args = (for_caller(str(error)),)
            raise

    return cast(Function, reworded)


def _as_keyword(setting: re.Match[str]) -> str:
    if not (setting["argument"] or setting["group"]):
        return setting[0]
    keyword = setting["key"] or setting["group"] or setting["argument"].partition(".")[2]
    words = f"`{keyword}`" if setting["value"] is None else f"{keyword}={_literal(setting['value'])}"
    # A message that opens with an option's key is about the call that was just made, and needs no more.
    if setting["key"] and setting.start() > 0:
        return f"{words} (in the {setting['group']} instance)"
    return words


def _literal(value: str) -> str:
    """A value as Python spells it."""
    if value in _CONSTANTS:
        return _CONSTANTS[value]
    is_literal = value[0] in "'\"[" or re.fullmatch(r"-?[\d.]+", value)
    return value if is_literal else f'"{value}"'
