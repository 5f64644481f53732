# Separated blocks within subjects, treated as independent clusters (the paper's WCR-SB).
_target_: longseq.plugins.resampling.blocks.SeparatedBlocks
draws: 50
block_size: 100  # rows kept
separation: 50  # rows skipped; auto chooses from the fitted correlation
