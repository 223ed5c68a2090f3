#!/usr/bin/env python3
"""Pretrain features. Takes the arguments of `sarforge pretrain`; with none, it simulates data."""

from _checkout import use_checkout

if __name__ == "__main__":
    use_checkout()
    from sarforge_platform.cli import jobs

    jobs.pretrain(on_gpus="safe-distill", on_cpus="safe-distill-cpu")
