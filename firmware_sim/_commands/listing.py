"""`firmware-sim list`."""

from argparse import Namespace

from firmware_sim import _scenario


def run(args: Namespace) -> int:
    """Show the built-in scenarios, or the file of one."""
    if args.scenario:
        print(_scenario.source_text(args.scenario), end="")
        return 0
    names = _scenario.built_in()
    width = max(map(len, names))
    for name in names:
        default = " (default)" if name == _scenario.DEFAULT else ""
        print(f"{name:<{width}}  {_scenario.load(name).description}{default}")
    return 0
