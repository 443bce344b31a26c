"""The methods that the paper compares with. They need the `baselines` extra."""
