"""The HJB and Fokker-Planck equations of a Markov chain with a sparse generator A(a), on a tensor grid.

    (rho - d/dt) V = min( min_a { f + l(a) + A(a) V },  stopping ),      dm/dt = A(a)^T m.

A(a) is a sum of terms for the drift, the noise and the jumps. Time steps are implicit, so the stationary equations are
the case of one infinitely long step.
"""
