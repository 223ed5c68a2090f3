#!/usr/bin/env python3
"""Spread checkpoints and probes over a cluster. Takes the arguments of `sarforge eval suite`."""

from _checkout import use_checkout

if __name__ == "__main__":
    use_checkout()
    from sarforge_platform.cli import jobs

    jobs.forward("eval", "suite", "--cluster")
