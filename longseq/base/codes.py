"""The code of every note that longseq raises, with its meaning and remedy.

benchmarks/warning_table.py writes the tables of docs/warnings.md from this file, in the order that stands here.
"""

from enum import Enum, StrEnum, unique
from typing import Self


class Topic(Enum):
    """A group of codes. Its value is its heading in the docs."""

    FILES = "Reading and joining files"
    COLUMNS = "How columns were read"
    ROWS = "Rows and subjects"
    EVENTS = "Event logs"
    FORMULAS = "Formulas and lags"
    FIT = "The fit and its correlation"
    INTERVALS = "Intervals"
    SUBJECT_TERMS = "Subject-level terms"
    PREDICTIONS = "Effects, predictions and curves"
    STUDIES = "Studies"
    COMMAND = "Running the command"


@unique
class Code(StrEnum):
    """The code of a note. A member is a string, and equals the code that users see, such as "shared_shocks".

    Attributes
    ----------
    topic : Topic
        The group under which the docs list it.
    meaning : str
        What happened, in Markdown. The note's own message adds the names and numbers.
    remedy : str
        What to do about it, in Markdown.
    """

    topic: Topic
    meaning: str
    remedy: str

    def __new__(cls, code: str, topic: Topic, meaning: str, remedy: str) -> Self:
        member = str.__new__(cls, code)
        member._value_ = code
        member.topic, member.meaning, member.remedy = topic, meaning, remedy
        return member

    ENCODING_ASSUMED = (
        "encoding_assumed",
        Topic.FILES,
        "A text file is not UTF-8 and was read as Western European text, or some column names could not be decoded.",
        "If letters look wrong, set `data.encoding`.",
    )
    SHORT_LINES = (
        "short_lines",
        Topic.FILES,
        "Some lines have fewer fields than the header. Their last fields were taken as empty.",
        "Check the line that is named. A separator may be missing from it, or it may be a footnote.",
    )
    FILES_SKIPPED = (
        "files_skipped",
        Topic.FILES,
        "A folder or a glob has files that are no tables by their names, or that have no rows.",
        "If one is data, name the files by a glob.",
    )
    FILES_MERGED = (
        "files_merged",
        Topic.FILES,
        "The subject is the file's name, and files in different folders have the same one.",
        "If they are different subjects, set `model.subject=[folder,file]`.",
    )
    TIMES_CONVERTED = (
        "times_converted",
        Topic.FILES,
        "An entry of `data.columns` converts the time, and did so in `data.times` as well as in the main file.",
        "If it is meant for one file, give the column that it converts a name that the other does not have.",
    )
    MADE_IN_OTHER_ROWS = (
        "made_in_other_rows",
        Topic.FILES,
        "A made column has a lag, a mean or the like, which went by the rows of the log or of `data.times`.",
        "To go by the rows that are fitted, write the expression in the formula.",
    )
    WIDE_COLUMNS = (
        "wide_columns",
        Topic.FILES,
        "The message says which columns of a wide table were taken as subjects or times, and which were left out.",
        "Leave out a column that is no subject with `model.where`.",
    )
    LABELS_IGNORED = (
        "labels_ignored",
        Topic.FILES,
        "A column was read as numbers, though some of them have labels, or its SAS labels are not in the file.",
        "List codes for missing values in `data.missing`. For categories, write `C(x)`.",
    )
    PERIODS_AS_DATES = (
        "periods_as_dates",
        Topic.FILES,
        "Stata's weeks, months, quarters or half-years were read as the first day of each.",
        "Read a slope for that column as per day.",
    )
    COLUMN_IN_BOTH_FILES = (
        "column_in_both_files",
        Topic.FILES,
        "A column is in the main file and in `data.subjects` or `data.times`. The main file's values were used.",
        "To use the other values, rename one of the columns.",
    )
    SUBJECTS_UNMATCHED = (
        "subjects_unmatched",
        Topic.FILES,
        "`data.subjects` lacks some subjects, so their rows are dropped.",
        "Add them, or write the ids alike in both files.",
    )
    SUBJECTS_UNUSED = (
        "subjects_unused",
        Topic.FILES,
        "Some rows of `data.subjects` have no id, or one that is not in the data.",
        "If they should have matched, correct the ids.",
    )
    TIMES_UNMATCHED = (
        "times_unmatched",
        Topic.FILES,
        "`data.times` lacks some times, so the rows at those times are dropped.",
        "Add them, or write the times alike in both files.",
    )
    TIMES_UNUSED = (
        "times_unused",
        Topic.FILES,
        "Some rows of `data.times` have no time, or one that is not in the data.",
        "If they should have matched, correct the times.",
    )
    TIMES_BY_PERIOD = (
        "times_by_period",
        Topic.FILES,
        "`data.times` is coarser than the rows, so each row took the values of the period that it falls in.",
        "If its values hold for another length of time, set `data.times_period`.",
    )
    TIMES_FINER = (
        "times_finer",
        Topic.FILES,
        "`data.times` is finer than the rows, so each row took the means over its period.",
        "If a row stands for another length of time, set `data.period`.",
    )

    TEXT_AS_NUMBERS = (
        "text_as_numbers",
        Topic.COLUMNS,
        "A column of text, such as 007, was read as numbers.",
        "If it holds categories, write `C(x)`.",
    )
    DIGITS_AS_CATEGORIES = (
        "digits_as_categories",
        Topic.COLUMNS,
        "A few whole numbers that are stored as text were taken as categories.",
        "For a slope, store them as numbers.",
    )
    TIMES_AS_CATEGORIES = (
        "times_as_categories",
        Topic.COLUMNS,
        "A column with a few clock times was taken as categories.",
        "For a slope per day, write `as.numeric(x)`.",
    )
    NUMBERS_AS_DATES = (
        "numbers_as_dates",
        Topic.COLUMNS,
        "Numbers such as 202403 were read as dates, and are counted in days.",
        "Check that they are dates. For years and weeks, set `model.time_format=%G%V`.",
    )
    DATE_ORDER_DIFFERS = (
        "date_order_differs",
        Topic.COLUMNS,
        "A column of dates fits only the other order of day and month than `model.time_format` has, and was read so.",
        "Check that no date in it is mistyped.",
    )
    DURATION_IN_DAYS = (
        "duration_in_days",
        Topic.COLUMNS,
        "A column holds durations, which were converted to days.",
        "Read its rates and slopes as per day.",
    )
    TIME_ZONE_ASSUMED = (
        "time_zone_assumed",
        Topic.COLUMNS,
        "Days, calendar terms or a date in the formula were taken in UTC.",
        "For local time, set `model.time_zone`.",
    )
    LEVELS_MERGED = (
        "levels_merged",
        Topic.COLUMNS,
        "Equal numbers that are written differently, such as 1.1 and 1.10, became one level.",
        "If they are different categories, rename them.",
    )
    SIMILAR_LEVELS = (
        "similar_levels",
        Topic.COLUMNS,
        "Some levels differ only in case, spacing or a stop, or are the same number. They were kept apart.",
        "If they are one category, spell them alike.",
    )
    COUNTS_ROUNDED = (
        "counts_rounded",
        Topic.COLUMNS,
        "The counts were whole but for rounding error, and were rounded.",
        "Nothing.",
    )
    BINARY_WITH_TRIALS = (
        "binary_with_trials",
        Topic.COLUMNS,
        "An outcome out of several trials is only 0 or 1, though at its rate many rows would have more.",
        "If it says whether there was any success, set `model.trials=null`.",
    )
    EXPOSURE_AS_TRIALS = (
        "exposure_as_trials",
        Topic.COLUMNS,
        "A binomial outcome exceeds 1, so its exposure was taken as the number of trials.",
        "If that is right, name the column in `model.trials` instead.",
    )

    ROWS_DROPPED = (
        "rows_dropped",
        Topic.ROWS,
        "Some rows could not be used, as when a value is missing. The message counts them by reason.",
        "Check that you expect each reason, and that the rest are not a biased sample.",
    )
    SUBJECTS_EMPTIED = (
        "subjects_emptied",
        Topic.ROWS,
        "All the rows of some subjects were dropped.",
        "Fill in their values, or report that they are left out.",
    )
    LEVELS_EMPTIED = (
        "levels_emptied",
        Topic.ROWS,
        "All the rows of some levels of a factor were dropped.",
        "Fill in their values, or report that those levels are left out.",
    )
    SIMILAR_SUBJECTS = (
        "similar_subjects",
        Topic.ROWS,
        "Some ids differ only in case, spacing or a stop, or are the same number. They were kept as "
        "different subjects.",
        "If an id is mistyped, correct it.",
    )
    ONE_ROW_SUBJECTS = (
        "one_row_subjects",
        Topic.ROWS,
        "Some subjects have one row while the others have many, so an id may be mistyped.",
        "Correct the id, or remove the row.",
    )
    STRAY_TIMES = (
        "stray_times",
        Topic.ROWS,
        "A few dates lie far from all the others.",
        "Correct them, or list them in `data.missing`.",
    )
    REPEATED_ROWS = (
        "repeated_rows",
        Topic.ROWS,
        "Many rows are exact copies in the model's columns, and count as if they were new information.",
        "Remove the copies.",
    )
    ZEROS_MISSING = (
        "zeros_missing",
        Topic.ROWS,
        "Counts are often 1 and never 0, so rows without events seem to have been left out.",
        "Add those rows, as `data=events` does.",
    )

    ZEROS_FILLED = (
        "zeros_filled",
        Topic.EVENTS,
        "`data=events` added zeros for periods without events. The message says what the periods are, and "
        "when it took each subject to be observed.",
        "Check that it is true. If not, give `data.times`, or entry and exit in `data.subjects`.",
    )
    EVENTS_UNPLACED = (
        "events_unplaced",
        Topic.EVENTS,
        "Rows of the log were left out, as they have no subject or no time, or a blank leaves `data.where` undecided.",
        "Fill them in if you can.",
    )
    EVENTS_OUTSIDE = (
        "events_outside",
        Topic.EVENTS,
        "Events outside the subjects and times that were observed were left out.",
        "If they should count, check the ids, `data.times`, and entry and exit.",
    )
    IDS_DIFFER = (
        "ids_differ",
        Topic.EVENTS,
        "The log has ids that a further file lacks, and that file has subjects without events.",
        "If any are the same subject, write its id alike in both files.",
    )
    LOG_COARSER = (
        "log_coarser",
        Topic.EVENTS,
        "The log's rows come by week or the like, and do not fit the periods.",
        "Set `data.period` to the log's own step.",
    )
    NO_REPEATS = (
        "no_repeats",
        Topic.EVENTS,
        "No subject has two rows in one period, so the file may hold counts and not single events.",
        "If it has a column of counts, name it in `data.count`.",
    )
    UNEQUAL_PERIODS = (
        "unequal_periods",
        Topic.EVENTS,
        "The periods were observed for different lengths of time, yet count alike.",
        "Put `period_length` in `model.exposure`, as the message shows.",
    )

    VALUE_ABSENT = (
        "value_absent",
        Topic.FORMULAS,
        "The formula looks for a value that no row has.",
        "Check its spelling.",
    )
    DATE_IN_DAYS = (
        "date_in_days",
        Topic.FORMULAS,
        "A date serves as a number in the formula: the days since the date that the message gives.",
        "Read its effect as per day.",
    )
    DATE_AT_MIDNIGHT = (
        "date_at_midnight",
        Topic.FORMULAS,
        "Clock times are compared with a date, which means the midnight that starts that day.",
        "For whole days, write `as.Date(...)` around the column.",
    )
    KNOTS_TIED = (
        "knots_tied",
        Topic.FORMULAS,
        "Some knots of a spline fall on each other or on an end of its range, so it has fewer columns than "
        "you asked for.",
        "Nothing, or give `knots` yourself.",
    )
    COMPUTED_AFTER_DROPPING = (
        "computed_after_dropping",
        Topic.FORMULAS,
        "A term that depends on other rows, such as a mean, was computed without the dropped rows.",
        "To count them, make the term a column in the data.",
    )
    LAG_SKIPS_TIME = (
        "lag_skips_time",
        Topic.FORMULAS,
        "A lag counts rows, and so reaches across gaps in times that are otherwise regular.",
        "To count time, add `step=` to the lag.",
    )
    TWO_LAGS_LISTED = (
        "two_lags_listed",
        Topic.FORMULAS,
        "Two lags such as `c(0, 10)` could be the ends of a range. `crossbasis` takes them so, and `lag_mean` "
        "takes those two alone.",
        "Write `0:10` for the range, or `seq(0, 10, by=10)` for the two.",
    )
    LAG_READS_EXCLUDED = (
        "lag_reads_excluded",
        Topic.FORMULAS,
        "`model.where` leaves out some values of a column, and a lag brings them back into other rows.",
        "If they are codes for missing values, list them in `data.missing`. Otherwise nothing.",
    )
    LAGGED_OUTCOME = (
        "lagged_outcome",
        Topic.FORMULAS,
        "The formula holds earlier outcomes, so each effect is conditional on them, and leaves out what acts "
        "through them.",
        "Say so in your report.",
    )
    ORIGIN_OUTSIDE_DATA = (
        "origin_outside_data",
        Topic.FORMULAS,
        "A term in an interaction holds where the other column is 0, far from the data.",
        "Centre the other column, or ask for the effect at chosen values.",
    )
    CONFOUNDER_NOT_IN_FORMULA = (
        "confounder_not_in_formula",
        Topic.FORMULAS,
        "A column under `confounders` is not in the formula, so it is not adjusted for.",
        "Add it to the formula.",
    )

    METHODS_DISAGREE = (
        "methods_disagree",
        Topic.FIT,
        "GOUP, or the fit that you named, differs from one that assumes less. Lagged effects or slow "
        "confounding can cause that.",
        "Under `auto`, nothing. Otherwise add lags, or use the correlation that the message names, usually "
        "`overdispersed`.",
    )
    FIRST_CHOICE_FAILED = (
        "first_choice_failed",
        Topic.FIT,
        "The first choice of `correlation=auto`, GOUP, did not converge, and another was taken.",
        "Nothing. The estimates are valid, but may be less precise.",
    )
    FIRST_CHOICE_UNAVAILABLE = (
        "first_choice_unavailable",
        Topic.FIT,
        "The fit that `auto` set aside failed with this variance or resampling, and is not shown beside the result.",
        "Nothing. The main result stands.",
    )
    INDEPENDENCE_UNAVAILABLE = (
        "independence_unavailable",
        Topic.FIT,
        "The independence fit failed with this variance or resampling, and is not shown beside the result.",
        "Nothing. The main result stands.",
    )
    CORRELATION_AT_LIMIT = (
        "correlation_at_limit",
        Topic.FIT,
        "The correlation's parameter ended on a bound, or was held where the equations have a solution.",
        "Use `correlation=auto`, and do not rely on `variance=model`.",
    )
    STARTING_VALUES_USED = (
        "starting_values_used",
        Topic.FIT,
        "The regression of `goup_published` (the paper's Appendix B) failed, so its starting values were used.",
        "Use `correlation=goup`.",
    )
    SHORT_SEQUENCES = (
        "short_sequences",
        Topic.FIT,
        "Each intercept rests on few outcomes, which pushes an effect such as an odds ratio too far from no effect.",
        "Use longer strata, `subject_effects=none`, or `family=poisson` for risk ratios.",
    )
    SUBJECTS_DIFFER = (
        "subjects_differ",
        Topic.FIT,
        "The subjects clearly differ in an effect, so the estimate is one of several possible averages. The note says "
        "which.",
        "Name the term in [`model.varying`](varying.md).",
    )
    EFFECT_UNMEASURED = (
        "effect_unmeasured",
        Topic.FIT,
        "Under `model.varying`, some subjects have no finite estimate of their own. They still count in the mean.",
        "Read their shrunken estimates. If they account for most of the spread, check their data.",
    )
    STAGGERED_STARTS = (
        "staggered_starts",
        Topic.FIT,
        "Under time effects, subjects start a treatment at different times. If its effect changes after the start, "
        "one coefficient is a poor average of it.",
        "Fit an [event study](time-effects.md#an-event-study).",
    )
    ALONE_IN_TIME = (
        "alone_in_time",
        Topic.FIT,
        "Under time effects, many rows have no other subject at their time, and so are compared with none.",
        "Give `model.time_effects` a longer period.",
    )
    EXTREME_WEIGHTS = (
        "extreme_weights",
        Topic.FIT,
        "One row has over a twentieth of all the weight, and the estimates rest on it.",
        "Check or trim the weights.",
    )
    WEIGHTS_VARY = (
        "weights_vary",
        Topic.FIT,
        "Weights vary within subjects and the correlation links rows, which is biased unless the weights are "
        "precisions.",
        "For sampling or inverse-probability weights, use `correlation=auto`.",
    )
    FAILED_DRAWS = (
        "failed_draws",
        Topic.FIT,
        "Some resampling draws could not be fitted and were left out, which may bias the result.",
        "See the reason in the message. Remove rare levels, or use larger subsamples.",
    )

    SHARED_SHOCKS = (
        "shared_shocks",
        Topic.INTERVALS,
        "Different subjects are high or low at the same times, so they are not independent.",
        "Under `variance=auto`, nothing; otherwise use it, or add the shared cause to the formula. If a "
        "subject-level term is named, use `subject_effects=none`.",
    )
    INTERVALS_TOO_NARROW = (
        "intervals_too_narrow",
        Topic.INTERVALS,
        "The variance leaves out an error that is large here.",
        "Follow the message: usually `variance=cr2`, or `subject_effects.slope_error=true`.",
    )
    ONE_SERIES = (
        "one_series",
        Topic.INTERVALS,
        "No `model.subject` is set, so the rows are one series, and the intervals hold for it alone.",
        "If the rows come from several subjects, name that column.",
    )
    FEW_SUBJECTS = (
        "few_subjects",
        Topic.INTERVALS,
        "The intervals come from the variation over time, and hold for these subjects alone.",
        "Nothing, or `variance=cr2` to generalise to other subjects.",
    )
    FEW_DEGREES_OF_FREEDOM = (
        "few_degrees_of_freedom",
        Topic.INTERVALS,
        "An interval has under 4 degrees of freedom: a few subjects, periods or slow swings carry the information.",
        "Read it as rough, and look at their influence.",
    )
    FEW_PERIODS = (
        "few_periods",
        Topic.INTERVALS,
        "There are under 5 periods, or subjects share shocks and one stretch of time alone informs a term.",
        "Choose a shorter `variance.period`. Do not generalise from such a term.",
    )
    EFFECT_VARIES = (
        "effect_varies",
        Topic.INTERVALS,
        "An effect differs between periods, and the interval is for its average over the time observed.",
        "Add an interaction with the season, or use `variance=period`.",
    )
    SINGLE_SUBJECT_TERM = (
        "single_subject_term",
        Topic.INTERVALS,
        "One subject alone informs a term, so it gets no interval.",
        "Remove the term, merge levels, or use `variance=model`.",
    )
    SINGLE_PERIOD_TERM = (
        "single_period_term",
        Topic.INTERVALS,
        "Under a variance by period, one period alone informs a term, so it gets no interval.",
        "Choose a shorter `variance.period`, or `variance=time_scales`.",
    )
    NEGATIVE_VARIANCE = (
        "negative_variance",
        Topic.INTERVALS,
        "A variance came out negative, as it can under resampling, so there is no interval.",
        "Use larger subsamples, more draws, or `resampling=none` with `variance=cr2`.",
    )
    NO_VARIANCE = (
        "no_variance",
        Topic.INTERVALS,
        "The data leave no variation from which to estimate an error, so a term, effect or prediction has no "
        "interval.",
        "Use fewer terms or more subjects, or `variance=cr2` with `resampling=none`.",
    )
    TWO_WAY_NOT_POSITIVE = (
        "two_way_not_positive",
        Topic.INTERVALS,
        "The two-way variance was not positive, so a wider form of it was used.",
        "Nothing, or try another `variance.period`.",
    )
    FAILED_REFITS = (
        "failed_refits",
        Topic.INTERVALS,
        "Some refits of a bootstrap or jackknife failed and were left out, so intervals may be too narrow.",
        "Remove rare levels, or use `variance=cr2`.",
    )

    ZERO_EVENT_SUBJECTS = (
        "zero_event_subjects",
        Topic.SUBJECT_TERMS,
        "Subjects without events, or with nothing but successes, do not inform observation-level terms. For "
        "subject-level terms they got half an event, or were left out.",
        "Compare `subject_effects.zero_events=half` with `drop`.",
    )
    FEW_EVENTS = (
        "few_events",
        Topic.SUBJECT_TERMS,
        "Subjects with only a handful of events bias a subject-level term.",
        "Compare with `subject_effects=none`.",
    )
    NOISY_LEVELS = (
        "noisy_levels",
        Topic.SUBJECT_TERMS,
        "Subjects whose means are poorly known, such as an arm of short sequences, bias a subject-level term.",
        "Compare with `subject_effects=none`.",
    )
    TIMES_UNLINKED = (
        "times_unlinked",
        Topic.SUBJECT_TERMS,
        "Under time effects, a subject-level term compares times that no subject, or no stratum, links. That "
        "comparison is not adjusted for time.",
        "Give `model.time_effects` a longer period, analyse one set of subjects, or fit again without the strata.",
    )
    UNEQUAL_SPREAD = (
        "unequal_spread",
        Topic.SUBJECT_TERMS,
        "The subjects that decide a term, such as a small arm, vary more than the rest.",
        "Under `variance=auto`, nothing; otherwise use it.",
    )
    LEVELS_DISAGREE = (
        "levels_disagree",
        Topic.SUBJECT_TERMS,
        "A trend or season has pulled the subjects' intercepts from their means, which moves subject-level "
        "terms and predictions.",
        "Add it to the formula, or use `correlation=independence`.",
    )
    SUBJECTS_UNWEIGHTED = (
        "subjects_unweighted",
        Topic.SUBJECT_TERMS,
        "Weights differ between subjects, but each subject counts once for the subject-level terms.",
        "For sampling or treatment weights, use `subject_effects=none`.",
    )
    ROUNDING_NOISE = (
        "rounding_noise",
        Topic.SUBJECT_TERMS,
        "A covariate moves within subjects by rounding alone, so it was made a subject-level term with each "
        "subject's first value.",
        "Give each subject one value.",
    )
    BARELY_VARIES = (
        "barely_varies",
        Topic.SUBJECT_TERMS,
        "A covariate moves within subjects by under 1% of its range between them, and its estimate rests on "
        "that movement.",
        "If it is a baseline value, give each subject one value.",
    )

    EFFECT_EXTRAPOLATED = (
        "effect_extrapolated",
        Topic.PREDICTIONS,
        "An effect was asked for outside the data, where it rests on the formula's shape alone.",
        "Stay within the data.",
    )
    HISTORY_MISSING = (
        "history_missing",
        Topic.PREDICTIONS,
        "Some new rows lack the earlier rows that their lags need, and get no prediction.",
        "Add those earlier rows to the file in `predict`.",
    )
    CURVE_UNAVAILABLE = (
        "curve_unavailable",
        Topic.PREDICTIONS,
        "The rate curve could not be fitted. The main result stands.",
        "See the reason in the message. A smaller `curve.df` may help.",
    )

    PLACEBO_LEFT_OUT = (
        "placebo_left_out",
        Topic.STUDIES,
        "A placebo that labels some of the subjects was left out, since there is only one subject.",
        "Nothing, or set `model.subject` if there are several.",
    )
    METHODS_REPLACED = (
        "methods_replaced",
        Topic.STUDIES,
        "Some of the study's methods cannot serve these data, so those in `study.fallbacks` ran instead.",
        "Nothing.",
    )
    PILOT_DEPARTS = (
        "pilot_departs",
        Topic.STUDIES,
        "The pilot has shared shocks, methods that disagree, unequal weights or exposures, or times that can no "
        "longer be read. The simulation leaves those out, and may overstate power.",
        "Vary the key in the message, such as `data.shared_variance`, to see by how much.",
    )
    PILOT_AT_BOUND = (
        "pilot_at_bound",
        Topic.STUDIES,
        "The pilot could not tell how long the correlation lasts, so its time scale is only a limit.",
        "Try other values of `power.time_scale`.",
    )
    BATCH_DAMAGED = (
        "batch_damaged",
        Topic.STUDIES,
        "Some saved batches of replicates were damaged, and are run again.",
        "Nothing.",
    )

    KEY_UNUSED = (
        "key_unused",
        Topic.COMMAND,
        "A key is no setting of longseq. It is only recorded, or read by other settings.",
        "If you meant a setting, check its spelling.",
    )
    OPTION_HIDDEN = (
        "option_hidden",
        Topic.COMMAND,
        "Two options of a group have the same name, so neither can be chosen.",
        "Rename your file.",
    )
    OPTION_IGNORED = (
        "option_ignored",
        Topic.COMMAND,
        "An option's file ends in `.yml`, or an installed package's options could not be loaded.",
        "Rename the file to end in `.yaml`, or reinstall the package.",
    )
    OUTPUT_FAILED = (
        "output_failed",
        Topic.COMMAND,
        "The results could not be printed, as when the disk that takes them is full.",
        "Read them in the output folder.",
    )
    FILES_KEPT = (
        "files_kept",
        Topic.COMMAND,
        "Earlier output was moved to a subfolder `kept-N`, and not deleted: files that were edited, files of 0.1 "
        "or 0.2, which cannot be checked for edits, or the further jobs of a larger sweep.",
        "Take what you need, and delete the subfolder.",
    )
    TRACKING_FAILED = (
        "tracking_failed",
        Topic.COMMAND,
        "The run could not be recorded in MLflow. Its output folder is not affected.",
        "Mend the cause in the message, or set `tracking=none`.",
    )
