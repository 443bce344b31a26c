"""What a flight leaves behind: a summary, a figure and an animation."""
