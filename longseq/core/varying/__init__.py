"""Each subject's own coefficients for some terms, and how they spread. `fitting.py` is the place to start.

varying column   A column for which each subject has its own slope.
moderator        A column that is, within each subject, a multiple of the varying ones: x:arm beside x.
common column    Any other column within subjects. One slope serves all subjects.
raw slopes       Those that solve a subject's own equations. They may be infinite.
working slopes   One scoring step from a subject's shrunken slopes towards its raw ones. They are always finite.
"""
