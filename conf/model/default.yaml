# Which columns play which part.
formula: null  # count ~ terms
subject: null  # the column that identifies the subject
time: null  # a number, date or date-time; row order if null
exposure: null  # what the rate is per, such as miles; 1 if null
