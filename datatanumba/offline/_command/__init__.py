"""The parts of the `datatanumba` command."""
