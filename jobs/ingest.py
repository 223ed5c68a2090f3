#!/usr/bin/env python3
"""Turn scenes into shards. Takes the arguments of `sarforge ingest`."""

from _checkout import use_checkout

if __name__ == "__main__":
    use_checkout()
    from sarforge_platform.cli import jobs

    jobs.forward("ingest")
