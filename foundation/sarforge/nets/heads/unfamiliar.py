"""The layer that marks ground unlike any labelled pixel, where a map is not to be trusted."""

UNFAMILIAR = "unfamiliar"
"""The name of the output: one plane of distances from the labelled ground."""
MARKED_OVER = 1.0
USUAL_SHARE = 0.05
"""Of labelled ground that the head has not seen, about this much is marked as far from its
class, and as much as near to another.
"""
