# One intercept for all: every term is estimated in a single marginal fit.
_target_: longseq.core.subject_effects.NoSubjectEffects
