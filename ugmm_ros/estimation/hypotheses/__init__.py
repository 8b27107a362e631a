"""Start-up and faults: which hypotheses there are, their weights, and what they amount to."""
