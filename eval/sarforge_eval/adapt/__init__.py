"""Fitting a head to a team's labels, and saving it with its backbone (see docs/adapt.md).

The heads are those of `auto`, or the probes' own. This package holds labels out, fits again on all
of them, and makes a checkpoint and a report of the outcome.
"""

from sarforge_eval.adapt.run import Adaptation, adapt

__all__ = ["Adaptation", "adapt"]
