"""Predictive control on a point model. No certificate depends on anything here."""
