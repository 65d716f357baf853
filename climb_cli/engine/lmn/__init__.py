"""The paper's model, objective and solver, equation by equation.

The paper is M. Ding and X. Fu, "Rethinking Coupled Tensor Analysis for Hyperspectral Super-Resolution:
Recoverable Modeling Under Endmember Variability". Equations and theorems are numbered by section, as its SIAM
layout does. Algorithm 1 is CLIMB (Appendix E), and Algorithm 2 is BCLIMB (Appendix F).

    model.py       the LMN model, eqs. (3.3) to (3.5); and, ours, its terms from a cube and as materials
    objective.py   the two data terms and the regularisers, eqs. (3.8), (3.9) and (4.1) to (4.3)
    solver.py      Algorithms 1 and 2
    conditions.py  Theorems 3.3 and 3.4
"""
