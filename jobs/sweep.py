#!/usr/bin/env python3
"""Search λ weights. Takes the arguments of `sarforge sweep`, with RECIPE optional."""

from _checkout import use_checkout

if __name__ == "__main__":
    use_checkout()
    from sarforge_platform.cli import jobs

    jobs.sweep(on_gpus="merlin-multitask", on_cpus="merlin-multitask-cpu")
