"""From the text of a model to expressions, and from those to a tape."""
