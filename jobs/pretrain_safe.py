#!/usr/bin/env python3
"""Pretrain SAFE. Takes the arguments of `sarforge pretrain`; with none, tries simulated data."""

from _checkout import use_checkout

if __name__ == "__main__":
    use_checkout()
    from sarforge_platform.cli import jobs

    jobs.pretrain(
        on_gpus="safe",
        on_cpus="safe-cpu",
        advice="For features of many sensors, use jobs/pretrain.py, which trains safe-distill.",
    )
