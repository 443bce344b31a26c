"""Software-in-the-loop flight for datatanumba. Its interface is the `firmware-sim` command."""

__all__: list[str] = []
