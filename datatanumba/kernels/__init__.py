"""The compiled method, in three rooms that tick.py walks through: learn, predict and decide.

Indices: `k` is a row of the dynamics, `p` a state, `l` an input, `i` a sample and `b` a block of
samples, one to a lane. Column `j` of row `k` is `f_k` for `j = 0` and `G_k,j-1` otherwise, so that
`xdot_k = phi . theta_k` with `phi = [1, u]`. An entry `e` is a pair `(k, j)` with an unknown part,
and `r` counts the rows that have one. A group `g` is a distinct `depends_on` set. Unless a comment
says otherwise, lanes are rows.
"""
