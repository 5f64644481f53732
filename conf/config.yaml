defaults:
  - _self_
  - model: default
  - data: driving
  - family: poisson
  - correlation: auto
  - variance: auto
  - resampling: none
  - subject_effects: ls
  - engine: threads
  - tracking: mlflow
  - experiment: null

seed: 0
confidence: 0.95
output: null  # the folder to write; a new one under runs/ if null
report: true

confounders: []  # columns or terms that are adjusted for, but left out of the headline table
contrasts: {}  # name: a sum of coefficients, such as "a - b"
predict: null  # a file of new rows to predict for

curve:  # a marginal incidence-rate curve
  over: null  # a numeric column
  average_over: null  # a factor to adjust for and average over
  per: 1  # units of exposure
  df: 8  # of the spline

table:  # several methods and outcomes side by side
  methods: {}  # name: a list of overrides
  outcomes: []  # count columns; the formula's own if empty

study:
  replicates: 100
  scenarios: {}  # name: a list of overrides of data, model and study.placebo; the configured ones if empty
  methods: {}  # name: a list of overrides of the other components; the configured ones if empty
  placebo: null  # row, own_spells, shared, shared_spells or subject: noise to add to the data, as a known truth
  only: []  # names of the scenarios or methods to run; all if empty
  replay: null  # the number of one replicate to run again and show
