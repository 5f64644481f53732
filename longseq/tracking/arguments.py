"""How the commands that read the store are told where it is."""

import argparse
import re
from pathlib import Path
from typing import NoReturn

from longseq.errors import InputError
from longseq.tracking import sqlite_store
from longseq.tracking.address import Address, describe, parse_address
from longseq.workflow.secrets import redact


class StoreParser(argparse.ArgumentParser):
    """Has --uri. Also takes `tracking.uri=X` and the like, since `longseq fit` spells them so."""

    def __init__(self, command: str, description: str) -> None:
        super().__init__(prog=f"longseq {command}", description=description)
        self.add_argument("--uri", help="the store, as for tracking.uri (default: runs/mlflow.db)")

    def parse(self, arguments: list[str]) -> argparse.Namespace:
        override = re.compile(r"^(?:tracking\.(?=uri=|experiment=)|(?=output=))")
        return self.parse_intermixed_args([override.sub("--", argument) for argument in arguments])

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{redact(message)}. See {self.prog} --help.")


def existing_store(uri: str | None) -> Address:
    address = parse_address(uri)
    if isinstance(address, Path) and not sqlite_store.exists(address):
        raise InputError(
            f"There is no MLflow store at {describe(address)}. Run `longseq fit` first, "
            "go to the folder where you ran it, or give the store with --uri."
        )
    return address
