# The spread of the scores of sliding windows within subjects.
_target_: longseq.plugins.variance.window.Window
size: 100  # rows; a list such as [50,100,200] takes the largest variance
