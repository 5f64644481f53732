"""An output folder: writing one, and reading a fit back from it or from the store's copy."""

import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from longseq.base.folders import result_file, whole_folder
from longseq.base.notes import LongseqError
from longseq.tracking.saved_config import Config, as_yaml, migrated

if TYPE_CHECKING:
    import pandas as pd  # It is too slow to load for --help.

FORMAT_VERSION = 1
REPORT = "report.html"
FIT_FILES = ("summary.json", "estimates.csv", "config.yaml")


def write_folder(
    folder: Path, kind: str, frames: Mapping[str, "pd.DataFrame"], summary: Mapping[str, Any], config: Config
) -> None:
    """Write every file but the report, which is slower and follows once the results are on screen."""
    from longseq.base.spreadsheet import write_csv

    files = [*(f"{name}.csv" for name in frames), "config.yaml", "summary.json"]
    if config["report"]:
        files.append(REPORT)
    header = {"format": f"longseq-{kind}", "format_version": FORMAT_VERSION, "files": files}
    with whole_folder(folder, kind) as staging:
        for name, frame in frames.items():
            write_csv(frame, staging / f"{name}.csv")
        (staging / "config.yaml").write_text(as_yaml(config), encoding="utf-8")
        (staging / "summary.json").write_text(
            json.dumps(header | dict(summary), indent=1) + "\n", encoding="utf-8"
        )


def write_report(folder: Path, page: Callable[[], str]) -> None:
    with result_file(folder / REPORT) as path:
        path.write_text(page(), encoding="utf-8", errors="backslashreplace")


def written_files(folder: Path) -> list[Path]:
    """Return the files of the result in `folder`, without any that the user has added."""
    names = {"summary.json", *json.loads((folder / "summary.json").read_bytes())["files"]}
    return [folder / name for name in sorted(names) if (folder / name).is_file()]


@dataclass(frozen=True)
class SavedFit:
    """A fit as read back from its files."""

    estimates: "pd.DataFrame"  # Indexed by term.
    summary: Mapping[str, Any]
    settings: dict[str, object]

    @property
    def data_hash(self) -> str:
        return str(self.summary.get("data_hash", ""))

    @property
    def effect(self) -> str:
        return str(self.summary.get("effect", "rate ratio"))

    @cached_property
    def headline(self) -> "pd.DataFrame":
        """The coefficients of interest and the effects, with a `label` column.

        If a coefficient holds only at some value of another term, its key and its label end with that value.
        """
        import pandas as pd

        labels, conditions = self.summary.get("labels", {}), self.summary.get("holds_at", {})
        left_out = {"Intercept", *self.summary.get("confounders", ()), *self.summary.get("basis_terms", ())}
        effects = pd.DataFrame(self.summary.get("effects", []), columns=["term", *self.estimates.columns])
        effects = (
            effects.set_index("term", drop=False)
            .rename(columns={"term": "label"})
            .astype(self.estimates.dtypes)
        )
        coefficients = self.estimates[~self.estimates.index.isin(left_out)]
        if len(coefficients) == 0 and len(effects) == 0:
            coefficients = self.estimates
        keys, shown_labels = [], []
        for term in coefficients.index:
            suffix = f", {conditions[term]}" if term in conditions else ""
            keys.append(term + suffix)
            shown_labels.append(labels.get(term, term) + suffix)
        return pd.concat([coefficients.assign(label=shown_labels).set_axis(keys), effects])

    @property
    def heterogeneity(self) -> dict[str, Mapping[str, Any]]:
        """The rows of heterogeneity.csv by term, each with its `label`. A number that is not finite is None."""
        return {row["term"]: row for row in self.summary.get("heterogeneity", ())}

    @property
    def choices(self) -> Mapping[str, Mapping[str, Any]]:
        """What `auto` chose, by group."""
        return self.summary.get("choices", {})  # type: ignore[no-any-return]

    @property
    def warning_codes(self) -> list[str]:
        return list(dict.fromkeys(note["code"] for note in self.summary.get("warnings", ())))


def is_fit_folder(name: str) -> bool:
    with suppress(OSError):  # The name of a run may be too long for a path.
        return all(Path(name, file).is_file() for file in FIT_FILES)
    return False


def read_fit(folder: Path) -> SavedFit:
    from longseq.base.spreadsheet import read_csv

    try:
        summary = json.loads((folder / "summary.json").read_bytes())
        if summary["format_version"] > FORMAT_VERSION:
            raise LongseqError("A newer longseq wrote this fit. Upgrade longseq to read it.")
        estimates = read_csv(folder / "estimates.csv").set_index("term")
        ends_with_newline = (folder / "estimates.csv").read_bytes().endswith(b"\n")
        if not ends_with_newline or len(estimates) < len(summary.get("labels", ())):
            raise ValueError("estimates.csv is cut short")
        config = yaml.safe_load((folder / "config.yaml").read_bytes())
        config.setdefault("family", "poisson")
        settings = flatten(migrated(config, config.get("format_version")))
    except (OSError, ValueError, LookupError, TypeError, AttributeError, yaml.YAMLError) as error:
        raise LongseqError(
            f"The fit in {folder} is incomplete or damaged ({error}). Run it again, into a new folder."
        ) from error
    return SavedFit(estimates, summary, settings)


def flatten(config: Mapping[Any, Any], prefix: str = "") -> dict[str, object]:
    """Return the settings by the dotted keys that override them, such as `correlation` and `correlation.gamma`."""
    flat: dict[str, object] = {}
    for key, value in config.items():
        if key == "name" and prefix and "_target_" in config:
            flat[prefix.removesuffix(".")] = value
        elif isinstance(value, Mapping):
            flat |= flatten(value, f"{prefix}{key}.")
        elif key != "_target_":
            flat[f"{prefix}{key}"] = value
    return flat


def setting_text(value: object) -> str:
    """Return a value as it is spelt in an override."""
    if value is None or isinstance(value, bool | list | tuple | dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    return str(value)


@dataclass(frozen=True)
class NamedFit:
    name: str
    saved: SavedFit
    run_id: str = ""
