# Evenly spaced rows from a random start.
_target_: longseq.plugins.resampling.systematic.Systematic
draws: 50
separation: 10  # rows skipped; auto chooses from the fitted correlation
