"""A hierarchical Markov model on a network's activations (Pastorino, Moser, Serpico and Zerubia).

`fit.fit_refiner` learns one, `refiner.Refiner` applies it, and `saved` stores it. Only `config` can
be imported without numba.
"""
