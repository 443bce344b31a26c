"""Many random flights: how they are drawn, kept and totalled."""
