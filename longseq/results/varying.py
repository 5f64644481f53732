"""The subjects' own effects, and their spread, as DataFrames."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd
from scipy import special

from longseq.base.arrays import Floats
from longseq.base.codes import Code
from longseq.base.notes import InputError, Note
from longseq.base.quoting import counted, quote, quote_all
from longseq.core.inference.intervals import Inference
from longseq.core.varying.effects import BySubject, VaryingEffects
from longseq.data.model_data import ModelFacts
from longseq.results.effects import EffectContrasts
from longseq.results.frames import COLUMNS, effect_index, with_limits
from longseq.results.headline import Headline

SPREAD_COLUMNS = ["subjects", "mean", "tau", "tau_lower", "tau_upper", "i2", "q", "df", "p_value"]
RANGE_COLUMNS = ["prediction_lower", "prediction_upper"]
WORKING_COLUMNS = ["working_estimate", "working_se"]
SAME_WEIGHTS = 1e-9
FEW = 0.25  # A smaller share of the subjects are few.


@dataclass(frozen=True, eq=False)
class VaryingTables:
    """A contrast is given by its weights on the columns of the design."""

    effects: VaryingEffects
    inference: Inference
    data: ModelFacts
    headline: Headline
    confidence: float

    @property
    def _ratio(self) -> str | None:
        ratio = self.data.model.family.ratio
        return ratio and ratio.replace(" ", "_")

    @cached_property
    def _order(self) -> np.ndarray:
        return self.inference.panel.label_order

    def _on_slopes(self, weights: Floats) -> Floats:
        return weights @ self.inference.to_columns

    def varies(self, weights: Floats) -> bool:
        return bool(weights[..., self.inference.panel.varying_columns].any())

    def _contrasts(self, effects: Sequence[EffectContrasts]) -> dict[str, Floats]:
        """By key, the varying coefficients that mean something alone, and the totals of these effects that vary."""
        panel, identity = self.inference.panel, np.eye(len(self.data.columns))
        contrasts = {
            panel.names[column]: identity[column]
            for column in panel.varying_columns
            if panel.names[column] not in self.headline.replaced
        }
        for effect in effects:
            totals = compress(zip(effect.labels, effect.weights, strict=True), effect.is_total)
            contrasts |= {label: weights for label, weights in totals if self.varies(weights)}
        # If no effect can stand for a basis, its coefficients are all that there is to show.
        return contrasts or {panel.names[column]: identity[column] for column in panel.varying_columns}

    @cached_property
    def of_spread(self) -> dict[str, Floats]:
        return self._contrasts(self.headline.effects)

    @cached_property
    def of_subjects(self) -> dict[str, Floats]:
        return self._contrasts([self.without_moderators(effect) for effect in self.headline.effects])

    def without_moderators(self, effect: EffectContrasts) -> EffectContrasts:
        """Return the effect without the modifiers that only moderate it, since each subject has its own of those."""
        inputs, slopes = self.data.inputs(effect.name, *effect.modifiers), self.effects.slopes
        for name in effect.modifiers:
            if inputs.observed(inputs.all[name]).varies_within(strata=False):
                continue
            keys = effect.keys.drop(columns=name)
            group = keys.groupby(list(keys), sort=False, observed=True).ngroup().to_numpy()
            firsts = np.unique(group, return_index=True)[1]
            weights = self._on_slopes(effect.weights)[:, slopes.layout.fitted]
            if np.allclose(weights, weights[firsts[group]], rtol=SAME_WEIGHTS, atol=0):
                modifiers = tuple(other for other in effect.modifiers if other != name)
                effect = replace(
                    effect,
                    keys=keys.iloc[firsts].reset_index(drop=True),
                    modifiers=modifiers,
                    weights=effect.weights[firsts],
                )
        return effect

    def by_subject(self, weights: Floats) -> pd.DataFrame:
        """Return a row for each subject, for one contrast."""
        # If it does not vary, all subjects have the same, as for the reference against itself.
        if self.varies(weights):
            numbers = self.effects.by_subject(self._on_slopes(weights), self.confidence)
        else:
            numbers = self._same_for_all(weights)
        columns = numbers._asdict()
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            columns["p_value"] = 2 * special.stdtr(numbers.df, -np.abs(numbers.estimate / numbers.se))
            columns = {name: columns[name] for name in (*COLUMNS, *with_limits("shrunk"), *WORKING_COLUMNS)}
            if ratio := self._ratio:
                ratios = with_limits(ratio) + with_limits(f"shrunk_{ratio}")
                logs = ("estimate", "lower", "upper", *with_limits("shrunk"))
                columns |= {name: np.exp(columns[log]) for name, log in zip(ratios, logs, strict=True)}
        values = np.column_stack(list(columns.values()))[self._order]
        return pd.DataFrame(values, pd.Index(self.data.subject_labels, name="subject"), list(columns))

    def _same_for_all(self, weights: Floats) -> BySubject:
        estimate, se, df, lower, upper = 0.0, 0.0, np.inf, 0.0, 0.0
        if weights.any():
            contrast = self.inference.contrast(weights)
            estimate, se, df, (lower, upper) = (
                contrast.estimate,
                contrast.se,
                contrast.df,
                contrast.interval(self.confidence),
            )
        row = estimate, se, df, lower, upper, estimate, lower, upper, np.nan, np.nan
        return BySubject(*np.outer(row, np.ones(len(self._order))))

    @cached_property
    def subjects(self) -> pd.DataFrame:
        """The table of `Result.varying`."""
        return pd.concat(
            {key: self.by_subject(weights) for key, weights in self.of_subjects.items()}, names=["term"]
        )

    def of_effect(self, effect: EffectContrasts) -> pd.DataFrame:
        """Return the table of `Result.effect` by subject."""
        if not self.varies(effect.weights):
            raise not_varying(effect.name)
        effect = self.without_moderators(effect)
        index = effect_index(effect)
        frame = pd.concat(list(map(self.by_subject, effect.weights)), keys=list(index), names=index.names)
        frame.attrs["reference"] = effect.reference
        return frame

    def curves(self, effect: EffectContrasts) -> Floats:
        """Return subjects x rows of the effect: the shrunken values alone, which cost next to nothing."""
        return self.effects.shrunken(self._on_slopes(effect.weights)).take(self._order, axis=0)

    def spread(self, weights: Floats) -> list[float]:
        """Return the SPREAD_COLUMNS and the RANGE_COLUMNS for one contrast."""
        spread = self.effects.heterogeneity(self._on_slopes(weights), self.confidence)
        mean = float(weights @ self.inference.coefficients)
        return [
            *(spread.subjects, mean, spread.tau, spread.tau_lower, spread.tau_upper, spread.i2, *spread.test),
            *(mean - spread.half_range, mean + spread.half_range),
        ]

    @cached_property
    def heterogeneity(self) -> pd.DataFrame:
        """The table of `Result.heterogeneity`."""
        rows = {key: self.spread(weights) for key, weights in self.of_spread.items()}
        for term, slopes in self._slopes_by_term.items():
            if len(slopes) > 1:
                subjects, test = self.effects.joint_test(np.array(slopes))
                i2 = max(1 - test.df / test.statistic, 0.0) if test.statistic else np.nan
                rows[term] = [subjects, *[np.nan] * 4, i2, *test, np.nan, np.nan]
        values, names = np.array(list(rows.values()), dtype=float), SPREAD_COLUMNS + RANGE_COLUMNS
        columns = dict(zip(names, values.T, strict=True))
        columns |= {name: columns[name].astype(np.int64) for name in ("subjects", "df")}
        if ratio := self._ratio:
            ratios = ratio, f"prediction_{ratio}_lower", f"prediction_{ratio}_upper"
            with np.errstate(over="ignore"):
                columns |= {
                    name: np.exp(columns[log])
                    for name, log in zip(ratios, ("mean", *RANGE_COLUMNS), strict=True)
                }
        return pd.DataFrame(columns, pd.Index(list(rows), name="term"))

    @property
    def _slopes_by_term(self) -> dict[str, list[int]]:
        panel, by_term = self.inference.panel, dict[str, list[int]]()
        for slope in self.effects.slopes.layout.varying:
            by_term.setdefault(panel.columns[panel.observation_columns[slope]].term, []).append(int(slope))
        return by_term

    @cached_property
    def labels(self) -> dict[str, str]:
        """A readable label for each row of `heterogeneity`."""
        columns = self.data.columns
        labels = {column.term: f"{column.term_label}, as a whole" for column in columns}
        labels |= {column.name: column.label for column in columns} | dict(
            zip(self.headline.keys, self.headline.labels, strict=True)
        )
        return {key: labels.get(key, key) for key in self.heterogeneity.index}

    @property
    def moderators(self) -> list[str]:
        """The labels of the terms that explain some of the differences."""
        panel = self.inference.panel
        columns = panel.observation_columns[self.effects.slopes.layout.moderators]
        return list(dict.fromkeys(panel.columns[column].term_label for column in columns))

    @property
    def effects_at_zero(self) -> Floats:
        """For each of the panel's subjects, what its own slopes add to its baseline."""
        panel, slopes = self.inference.panel, self.effects.slopes
        deviations = slopes.pooling.deviations @ slopes.to_slopes.T
        return np.asarray(-np.vecdot(panel.covariate_means[:, slopes.layout.varying], deviations))

    def notes(self) -> Iterator[Note]:
        """Yield a note that names the subjects without a raw estimate, if there are any."""
        lacking, infinite, keys, swayed = set[str](), set[str](), [], []
        for key, frame in self.subjects.groupby(level="term", sort=False):
            unmeasured = frame[frame["estimate"].isna()].droplevel("term")
            infinite.update(unmeasured.index[unmeasured["working_estimate"].notna()])
            lacking.update(unmeasured.index[unmeasured["working_estimate"].isna()])
            if len(unmeasured):
                keys.append(key)
            if _infinite_ones_dominate(frame):
                swayed.append(key)
        sentences = []
        if labels := [label for label in self.data.subject_labels if label in infinite]:
            sentences.append(
                f"In {counted(len(labels), 'subject')} ({quote_all(labels)}) the estimate would be infinite, as when "
                "all events fall on one side, or none lies near the values compared. They still count in the mean, "
                "which would otherwise be biased."
            )
            if swayed:
                sentences.append(
                    f"They account for most of the spread in {quote_all(swayed, 4)}, and pull its mean: check their "
                    "data, and compare with a fit without them."
                )
        if labels := [label for label in self.data.subject_labels if label in lacking]:
            sentences.append(
                f"In {counted(len(labels), 'subject')} ({quote_all(labels)}) the covariate or the outcome varies too "
                "little to say anything, so the shrunken estimate rests on the other subjects."
            )
        if sentences:
            yield Note(
                Code.EFFECT_UNMEASURED,
                f"Not every subject has its own estimate of {quote_all(keys, 4)}. {' '.join(sentences)}",
            )


def _infinite_ones_dominate(subjects: pd.DataFrame) -> bool:
    """Return whether a few subjects without a finite estimate hold most of the shrunken ones' sum of squares."""
    is_infinite = subjects["estimate"].isna() & subjects["working_estimate"].notna()
    squares = (subjects["shrunk"] - subjects["shrunk"].median()) ** 2
    is_apart = (subjects["shrunk"] - subjects["shrunk"].median()).abs() > subjects["working_se"]
    return bool(is_infinite.mean() < FEW and squares[is_infinite & is_apart].sum() > squares.sum() / 2)


def not_varying(name: str | None) -> InputError:
    subject = "no effect" if name is None else f"no effect of {quote(name)}"
    return InputError(
        f"The subjects have {subject} of their own in this model. Name the column in model.varying."
    )
