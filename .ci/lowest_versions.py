"""Print pip constraints that hold each dependency of a setup.cfg at its lower bound."""

import configparser
import re
import sys

_NAME = re.compile(r"[\w.-]+")
_LOWER_BOUND = re.compile(r"(?:>=|~=|==)\s*(\d[\w.]*\w|\d)")


def constraints(setup: configparser.ConfigParser) -> list[str]:
    """Pin all that has a bound. Only an extra's dependency may go without one."""
    required = setup["options"]["install_requires"].splitlines()
    optional = "\n".join(setup["options.extras_require"].values()).splitlines()
    pins = set()
    for line in filter(None, required + optional):
        requirement, semicolon, marker = line.partition(";")
        name, bound = _NAME.match(requirement), _LOWER_BOUND.search(requirement)
        if name and bound:
            pins.add(f"{name[0]}=={bound[1]}{semicolon}{marker}")
        elif line in required:
            sys.exit(f"setup.cfg: {line!r} has no lower bound to test: give it one with >=")
    return sorted(pins)


if __name__ == "__main__":
    parser = configparser.ConfigParser()
    parser.read(sys.argv[1], encoding="utf-8")
    print(*constraints(parser), sep="\n")
