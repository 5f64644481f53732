# @package _global_
# Placebos on the flights data, with an intercept for each day and without.
defaults:
  - override /data: flights

model:
  formula: cancelled ~ afternoon + evening + precip + low_visibility
study:
  replicates: 1000
  scenarios:
    row: [study.placebo=row, model.time_effects=1]
    own_spells: [study.placebo=own_spells, model.time_effects=1]
    row_without: [study.placebo=row]
    own_spells_without: [study.placebo=own_spells]
  methods:
    default: [correlation=auto, variance=auto]
    independence_cr2: [correlation=independence, variance=cr2]
