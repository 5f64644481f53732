# Which columns play which part.
formula: null  # count ~ terms
subject: null  # the column that identifies the subject, or several: [site,number]; one series if null
time: null  # a column of numbers, dates or date-times, or an expression; row order if null
exposure: null  # what the rate is per, such as miles or people*days; 1 if null
time_format: null  # such as %d/%m/%Y; needed only if day and month could be swapped; excel for its serial dates
time_zone: null  # such as America/New_York, for clock times written without an offset
where: null  # a condition that selects rows, such as age >= 18
strata: null  # columns or terms that split each subject's intercept, such as [year(date),month(date)]
weights: null  # a column of precision, sampling or inverse-probability weights
trials: null  # for family=binomial, the column that the successes are out of; 1 if null
varying: null  # columns or terms for which each subject gets its own effect, such as [x]
time_effects: null  # true for an intercept for each time, or a period such as day or week
