"""A hierarchical Markov model on a network's activations (Pastorino, Moser, Serpico and Zerubia).

`refiner.Refiner` applies one, `saved` stores it, and `sarforge_eval.probes.quadtree` fits it. Only
`config` can be imported without numba.
"""
