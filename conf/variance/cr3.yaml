# Sandwich with the Mancl-DeRouen correction; a little wider than cr2.
_target_: longseq.plugins.variance.cr3.Cr3
