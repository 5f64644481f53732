"""What `tracking.uri` means: a SQLite file, or the address of a server or a database."""

import re
from pathlib import Path
from urllib.parse import quote, unquote

from longseq.errors import InputError
from longseq.workflow.folders import RUNS
from longseq.workflow.secrets import MASK, redact

Address = Path | str

DATABASES = ("postgresql", "mysql", "mssql")

_STORE_NAME = "mlflow.db"
_CREDENTIALS = re.compile(
    r"(?P<scheme>[\w+]+://)(?P<user>[^/:\[]*):(?P<password>.*)@(?P<rest>[^@]*)", re.DOTALL
)


def parse_address(uri: str | None) -> Address:
    if uri is None:
        return (RUNS / _STORE_NAME).resolve()
    uri = str(uri)  # Hydra turns tracking.uri=5000 into a number.
    if uri.startswith("sqlite:///") and uri.removeprefix("sqlite:///") not in ("", ":memory:"):
        return Path(unquote(uri.removeprefix("sqlite:///"))).expanduser().resolve()
    if re.match(rf"(https?|({'|'.join(DATABASES)})(\+\w+)?)://.", uri):
        return _with_encoded_credentials(uri)
    if "://" not in uri:
        path = Path(uri).expanduser().resolve()
        if path.suffix in (".db", ".sqlite", ".sqlite3"):
            return path
        if (path / _STORE_NAME).is_file():
            return path / _STORE_NAME
    # Without a scheme, a password cannot be told from the rest.
    shown = uri.rpartition("@")[2]
    raise InputError(
        f"'{redact(shown)}' is not the address of an MLflow store. Give a SQLite file (results/mlflow.db), "
        "a server (http://host:5000) or a database (postgresql://host/name)."
    )


def mlflow_uri(address: Address) -> str:
    # Unquoted, a path with ? or % would silently open some other file.
    return "sqlite:///" + quote(address.as_posix(), safe="/:") if isinstance(address, Path) else address


def describe(address: Address) -> str:
    """The address for a message: short, and without its password."""
    if isinstance(address, str):
        return redact(address)
    return str(address.relative_to(Path.cwd()) if address.is_relative_to(Path.cwd()) else address)


def without_password(text: str, address: Address) -> str:
    """Also masks the password where a driver or a server quotes it outside any address."""
    if isinstance(address, str) and (match := _CREDENTIALS.fullmatch(address)) and match["password"]:
        for spelling in (match["password"], unquote(match["password"])):
            text = re.sub(rf"(?<![^\W_]){re.escape(spelling)}(?![^\W_])", MASK, text)
    return redact(text)


def _with_encoded_credentials(uri: str) -> str:
    """Left as typed, part of a password with / or @ would be taken for the host's name, and looked up."""
    match = _CREDENTIALS.fullmatch(uri)
    if match is None:
        return uri
    user, password = (quote(unquote(match[part]), safe="") for part in ("user", "password"))
    login = f"{user}:{password}@"
    if match["password"] == MASK:  # From a saved config.yaml: the password must come from the environment.
        login = "" if uri.startswith("http") else f"{user}@"
    return match["scheme"] + login + match["rest"]
