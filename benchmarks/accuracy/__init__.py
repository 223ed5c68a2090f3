"""What the recommended model scores on real data, beside its controls."""
