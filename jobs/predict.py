#!/usr/bin/env python3
"""Run a model over many scenes. Takes the arguments of `sarforge predict`.

A first argument of `despeckle` or `embed` runs that command instead.
"""

from _checkout import use_checkout

if __name__ == "__main__":
    use_checkout()
    from sarforge_platform.cli import jobs

    jobs.infer()
