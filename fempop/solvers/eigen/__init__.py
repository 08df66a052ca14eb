"""The rightmost eigenvalues of −J v = λ M v, each with a bound on its error.

`spectrum` splits the `pencil` into `blocks`, and `solve` treats each alone: it is scaled
(`balance`), its principal eigenvalue is bracketed if it has one (`principal`), the others are
looked for (`search` or `dense`), and all are held to the true equations (`check`).
"""
