# Record nothing: results go to the output folder only.
_target_: longseq.tracking.tracker.NullTracker
