"""The conventions that every other room shares. No vehicle's parameter lives here."""
