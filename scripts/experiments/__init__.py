"""The paper's experiments. `scripts/paper_experiments.py` runs them."""
