"""The terms of the paper's equation of motion, Eq. (8), one in each module.

iħ dρ/dt = [ε + U^ext + M, ρ] − damping,    M = δV^{e-h} + h^{e-ph},    Eq. (9)

ε is in `bands`, U^ext in `pump`, δV^{e-h} in `kernel`, and h^{e-ph} in `phonons`.
"""
