"""The Python API."""

import warnings
from collections.abc import Sequence
from dataclasses import is_dataclass, replace
from typing import Any, cast

import pandas as pd

from longseq.base.keywords import naming_keywords
from longseq.base.notes import InputError, LongseqWarning, raised
from longseq.base.parallel import Workers, keep_freed_memory, thread_map
from longseq.base.seeds import Seed
from longseq.base.validation import require_whole
from longseq.contracts import Dataset, Family, Resampling, VarianceEstimator, WorkingCorrelation
from longseq.core.method import Method
from longseq.core.rules import Rules
from longseq.core.subject_effects import SubjectEffects
from longseq.data.columns.tables import as_frame
from longseq.data.columns.text import Spelling
from longseq.data.model import Model
from longseq.data.model_data import ModelFacts, prepare
from longseq.render.comparison import Comparison
from longseq.results.result import Result, results_of
from longseq.tracking.output import NamedFit, SavedFit
from longseq.workflow.config.components import CONTRACTS, METHOD_GROUPS, by_name
from longseq.workflow.dask_frames import DaskFrame
from longseq.workflow.partitioned import panel_of_frame


@naming_keywords
def fit(
    frame: Any,
    formula: str,
    subject: str | Sequence[str] | None = None,
    time: str | None = None,
    exposure: str | None = None,
    *,
    family: str | Family = "poisson",
    correlation: str | WorkingCorrelation = "auto",
    variance: str | VarianceEstimator = "auto",
    resampling: str | Resampling = "none",
    subject_effects: str | SubjectEffects = "ls",
    seed: int = 0,
    confidence: float = 0.95,
    confounders: Sequence[str] = (),
    time_format: str | None = None,
    time_zone: str | None = None,
    workers: int = 1,
    weights: str | None = None,
    trials: str | None = None,
    where: str | None = None,
    strata: str | Sequence[str] | None = None,
    decimal: str | None = None,
    missing: Sequence[str | float] | str | float = (),
    rules: str | None = None,
    varying: str | Sequence[str] | None = None,
    time_effects: bool | str | float = False,
) -> Result:
    """Estimate how covariates affect an outcome that is observed many times in each of a few subjects.

    The model is a regression for the outcome's mean, by default a Poisson one that gives rate ratios. It is fitted
    by generalized estimating equations (GEE), which allow for a subject's rows being correlated. The intervals
    are corrected for the small number of subjects.

    Most analyses need only the first five arguments. The defaults then test their own assumptions on the data,
    move to a safer method where those fail, and say what they chose and why. `frame` is left as it is.

    Parameters
    ----------
    frame : pandas.DataFrame, polars.DataFrame, pyarrow.Table or dask.dataframe.DataFrame
        A row for each observation. A row with a missing value in one of the model's columns is dropped, with a
        warning. A Dask DataFrame need not fit in memory: it is fitted in partitions, on the current Dask client or
        else on `workers` threads. Those are kept in Dask's temporary directory for as long as the result.
    formula : str
        The model, written as in R: ``"events ~ gender + night"``. Terms may include interactions (``a * b``),
        numbers as categories (``C(month)``), splines (``ns(temp, df=3)``) and lags (``lag(x, 1)``). A formula is
        code, so run only those that you trust.
    subject : str or sequence of str, optional
        The column that identifies the subject, or several columns that do so together. Without it, all rows are
        one series.
    time : str, optional
        The column of times: numbers in any unit, or dates, which are counted in days. Without it, each subject's
        rows are taken in the order of the table, and shocks that subjects share are not looked for. It may be an
        expression, such as ``"date(year, month, day)"``, as may `exposure`, `weights` and `trials`.
    exposure : str, optional
        The column that rates are per, such as miles driven or days at risk. Give the amount, not its logarithm.
        It needs a family with a log link. Without it, rates are per row.
    family : str or Family, default "poisson"
        The kind of outcome, which decides what an effect is:

        - "poisson": counts, with rate ratios
        - "quasipoisson": any amount that is not negative, with rate ratios
        - "binomial": yes or no, or successes out of `trials`, with odds ratios
        - "gaussian": any number, with differences
        - "gamma": a positive amount, with ratios of means
    correlation : str or WorkingCorrelation, default "auto"
        The working correlation: how a subject's rows are assumed to be related, which decides how the fit weights
        them. A good choice makes the estimates more precise.

        - "auto": "goup", unless the checks find "overdispersed" or "independence" to be safer
        - "goup": a correlation that fades with the time between rows, plus extra variance in each row. It is
          biased if the outcome depends on other rows' covariates, as when effects are lagged.
        - "overdispersed": the extra variance without the correlation, which is safe under lagged effects
        - "independence": neither, which needs the fewest assumptions
        - "ar1", "exchangeable", "goup_published": to match other software, or the paper
    variance : str or VarianceEstimator, default "auto"
        How standard errors and intervals are computed.

        - "auto": "cr2", unless subjects share shocks or are very few; then "two_way_adjusted" or "time_scales"
        - "cr2": from the differences between independent subjects, corrected for their small number
        - "two_way_adjusted": also allows for shocks that hit all subjects at once, such as the weather
        - "time_scales": from the variation over time, for one series or very few
        - "robust": the usual sandwich of GEE software, which is too narrow with few subjects
        - "model": right only if the working correlation is
        - others: "cr3", "jackknife", "bootstrap", "block_bootstrap", "window", "two_way" and "period"
    resampling : str or Resampling, default "none"
        "none" fits all the rows once. "blocks", "srs", "systematic" and "single" fit many subsamples of each
        subject's rows, and combine the results (within-cluster resampling).
    subject_effects : str or SubjectEffects, default "ls"
        Whether each subject gets an intercept of its own.

        - "ls": it does. Terms that vary within subjects then compare each subject with itself. Terms that do not,
          such as gender, come from a least-squares regression of those intercepts.
        - "irls": the same, but that regression weights subjects by their precision
        - "none": one intercept for all, so that every effect is on the mean over subjects
    seed : int, default 0
        The seed for methods that draw random numbers, such as resampling and the bootstraps.
    confidence : float, default 0.95
        The confidence of every interval, between 0 and 1.
    confounders : str or sequence of str, default ()
        Columns or terms of the formula to leave out of the printed table and the forest plot. They are still
        adjusted for, and stay in `Result.estimates`. Naming one here does not add it to the formula.
    time_format : str, optional
        How dates are written where a column does not show it, such as ``"%d/%m/%Y"``. With ``"excel"``, a `time`
        of numbers holds a spreadsheet's dates.
    time_zone : str, optional
        The zone of clock times that have no offset, such as ``"America/New_York"``.
    workers : int, default 1
        The number of threads. The result does not depend on it. On Linux, more than one also makes the process
        keep freed memory for reuse from then on.
    weights : str, optional
        A column of weights for the rows, such as sampling weights. Only their ratios matter. Rows of weight 0
        are dropped.
    trials : str, optional
        For ``family="binomial"``, the column with the number of trials in each row. Without it a row is one trial.
    where : str, optional
        A condition that selects the rows to analyse, such as ``"age >= 18"``. Like the formula, it is code.
    strata : str or sequence of str, optional
        Columns or terms that split each subject's intercept. With ``["year(date)", "month(date)"]`` a row is
        compared only with its subject's rows in the same month, which removes seasons and slow trends. It cannot
        be combined with ``subject_effects="none"``.
    decimal : {"point", "comma"}, optional
        The decimal mark of numbers that are text, which settles what ``"1,234"`` means. By default it is detected.
    missing : str, float or sequence of those, default ()
        Further codes for a missing value in any column, such as ``[-999, "unknown"]``. Blanks and the usual codes,
        such as "NA", are always missing.
    rules : {"0.2"}, optional
        "0.2" gives the numbers of that release where they have since been corrected. By default the current rules
        apply.
    varying : str or sequence of str, optional
        Columns or terms of the formula for which each subject gets its own effect. `Result.varying` then has those,
        `Result.heterogeneity` says how far they differ, and the term's estimate is their mean. An interaction with
        a subject-level column, such as ``x:arm``, explains some of the differences.
    time_effects : bool, str or float, default False
        True gives each distinct time an intercept, so that a subject is compared with the others at the same
        moment. That removes whatever all subjects share. A period, such as ``"day"``, ``"week"`` or a number in the
        unit of `time`, gives an intercept to each period instead. It cannot be combined with `varying`.

    Returns
    -------
    Result
        Print it for a summary. `Result.estimates` has the coefficients, and its methods give effects, contrasts,
        predictions, plots and a report.

    Raises
    ------
    InputError
        If the data, the formula or a setting has a mistake. The message says what to change.
    FitError
        If the estimating equations cannot be solved.

    Warns
    -----
    LongseqWarning
        Once for each entry of `Result.warnings`.

    See Also
    --------
    compare : Show several results side by side.

    Notes
    -----
    A name selects an option with its default settings. For other settings pass an instance of the option's class,
    as in ``family=Binomial("probit")`` with `Binomial` from `longseq.plugins.family.binomial`. The command
    ``longseq plugins`` lists every option with its settings, and docs/methods.md says when to choose each.

    Effects are associations: the method does not make them causal.

    References
    ----------
    Zhang, Albert and Simons-Morton (2012), Annals of Applied Statistics 6, 27. doi:10.1214/11-AOAS507

    Examples
    --------
    Twenty synthetic drivers make a trip on each of 200 days. They differ in their rates of events per mile, and
    driving at night doubles each one's rate.

    >>> import numpy as np, pandas as pd, longseq
    >>> rng = np.random.default_rng(0)
    >>> trips = pd.DataFrame({"driver": np.repeat(range(20), 200), "day": np.tile(range(200), 20)})
    >>> trips["miles"] = rng.uniform(5, 15, size=4000)
    >>> trips["night"] = rng.integers(2, size=4000)
    >>> rate_by_day = rng.uniform(0.1, 0.3, size=20)[trips["driver"]]
    >>> trips["events"] = rng.poisson(trips["miles"] * rate_by_day * 2.0 ** trips["night"])
    >>> result = longseq.fit(trips, "events ~ night", subject="driver", time="day", exposure="miles")
    >>> result.estimates.loc[["night"], ["rate_ratio", "rate_ratio_lower", "rate_ratio_upper"]].round(2)
           rate_ratio  rate_ratio_lower  rate_ratio_upper
    term
    night        1.96               1.9              2.02

    The same trips with a yes-or-no outcome give an odds ratio.

    >>> result = longseq.fit(trips, "I(events > 2) ~ night", "driver", "day", family="binomial")
    >>> result.estimates.loc[["night"], ["odds_ratio"]].round(1)
           odds_ratio
    term
    night         5.4
    """
    require_whole("workers", workers)
    if (dask_frame := DaskFrame.of(frame, workers)) is None:
        # The result must not change if the caller later edits the frame. From pandas 3 on, a shallow copy ensures that.
        frame = as_frame(frame).copy(deep=pd.__version__.startswith("2."))
    # This setting affects the caller's whole process, so it is made only when threads are asked for.
    if workers > 1:
        keep_freed_memory()
    method_choices = dict(
        zip(METHOD_GROUPS, (correlation, variance, resampling, subject_effects), strict=True)
    )
    method = Method(
        **{group: _component(group, choice) for group, choice in method_choices.items()},
        rules=Rules.of(rules),
    )
    model = Model(
        formula,
        cast(Any, subject),
        time,
        exposure,
        time_format,
        time_zone,
        where,
        cast(Any, strata),
        weights,
        trials,
        _component("family", family),
        time_effects,
        cast(Any, varying),
    )
    # The casts above are safe because `prepare` checks the model, and turns its lists of names into tuples.
    data: ModelFacts
    if dask_frame is None:
        dataset, data, panel = (
            Dataset(frame, "A DataFrame"),
            prepare(frame, model, Spelling.of(decimal, missing)),
            None,
        )
    else:
        dataset, data, panel = panel_of_frame(dask_frame, model, Spelling.of(decimal, missing), method)
    confounder_names = [confounders] if isinstance(confounders, str) else confounders
    with thread_map(workers) as threads:
        (result_or_error,) = results_of(
            dataset,
            data,
            [method],
            Seed(seed),
            confidence,
            confounder_names,
            Workers(threads, threads),
            panel=panel,
        )
    options = tuple(
        (group, _option_name(choice)) for group, choice in ({"family": family} | method_choices).items()
    )
    result = replace(raised(result_or_error), options=options)
    for note in result.warnings:
        warnings.warn(f"[{note.code}] {note.message}", LongseqWarning, stacklevel=3)
    return result


def compare(*results: Result, **named: Result) -> Comparison:
    """Show several results side by side, as the command ``longseq compare`` does.

    Use it to see how much the conclusions depend on the formula or the method. It tests no difference between
    the fits.

    Parameters
    ----------
    *results : Result
        Results of `fit`. The tables number them (1), (2) and so on, in this order.
    **named : Result
        Further results, which are numbered after those. Each keyword is listed as the name of its fit.

    Returns
    -------
    Comparison
        The settings that differ, then each term's estimate and interval in each fit. Print it, or call its
        `to_markdown` or `to_latex`.

    Raises
    ------
    InputError
        If there is no argument, or one is not a `Result`. Unpack a list, as in ``compare(*results)``.

    Examples
    --------
    In these synthetic trips rain doubles the rate of events. Night has no effect, but seems to until the model
    adjusts for rain, which falls more often at night.

    >>> import numpy as np, pandas as pd, longseq
    >>> rng = np.random.default_rng(0)
    >>> trips = pd.DataFrame({"driver": np.repeat(range(20), 200), "night": rng.integers(2, size=4000)})
    >>> trips["rain"] = rng.binomial(1, 0.2 + 0.6 * trips["night"])
    >>> trips["events"] = rng.poisson(2.0 ** trips["rain"])
    >>> crude = longseq.fit(trips, "events ~ night", subject="driver")
    >>> adjusted = longseq.fit(trips, "events ~ night + rain", subject="driver")
    >>> print(longseq.compare(crude=crude, adjusted=adjusted))  # doctest: +ELLIPSIS
    run  name      formula
    ---  --------  ---------------------
    (1)  crude     events ~ night
    (2)  adjusted  events ~ night + rain
    <BLANKLINE>
    Rate ratios with 95% confidence intervals
    <BLANKLINE>
    term                 (1)                 (2)
    -----  -----------------  ------------------
    night  1.51 (1.41, 1.61)  1.01 (0.938, 1.10)
    rain                       1.97 (1.82, 2.13)
    <BLANKLINE>
    auto chose correlation=goup in all runs: ...
    """
    named_results = [*(("", result) for result in results), *named.items()]
    if not named_results or not all(isinstance(result, Result) for _, result in named_results):
        raise InputError("compare takes results of longseq.fit, as in compare(a, b) or compare(*results).")
    return Comparison(
        [
            NamedFit(name, SavedFit(result.estimates, result.summary, _settings(result)))
            for name, result in named_results
        ]
    )


def _settings(result: Result) -> dict[str, object]:
    """Return the settings of a result, among which a comparison looks for differences."""
    model = {key: value or None for key, value in vars(result.data.model).items() if key != "family"}
    run_settings = {
        "seed": result.seed.root,
        "confidence": result.confidence,
        "rules": result.method.rules.release,
    }
    return {**model, **dict(result.options), **run_settings}


def _option_name(choice: object) -> str:
    """Return how a component is named in a printout: as it was given, or for an instance by its class."""
    if isinstance(choice, str):
        return choice
    return repr(choice) if is_dataclass(choice) else type(choice).__name__


def _component(group: str, choice: object) -> Any:
    """Return the plugin for an option's name, or else the user's instance once it is known to suit the group."""
    if isinstance(choice, str):
        return by_name(group, choice)
    contract = CONTRACTS[group]
    if isinstance(choice, type) or not isinstance(choice, contract):
        raise InputError(
            f"{group} is {choice!r}. Give an option's name, or an instance of a {contract.__name__}."
        )
    return choice
