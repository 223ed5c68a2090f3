#!/usr/bin/env python3
"""Check a cluster, and time a recipe on it. Takes the arguments of `sarforge check-cluster`."""

from _checkout import use_checkout

if __name__ == "__main__":
    use_checkout()
    from sarforge_platform.cli import jobs

    jobs.forward("check-cluster")
