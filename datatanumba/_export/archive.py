"""A static library in the System V format, written without any tool."""

import struct
from collections.abc import Mapping, Sequence


def archive(members: Mapping[str, tuple[bytes, Sequence[str]]]) -> bytes:
    """Pack object files, given by name with the symbols that each defines."""
    names = b"".join(
        f"{symbol}\0".encode() for _, symbols in members.values() for symbol in symbols
    )
    count = sum(len(symbols) for _, symbols in members.values())
    position = 8 + len(_member("/", bytes(4 + 4 * count) + names))
    index, files = struct.pack(">I", count), b""
    for name, (content, symbols) in members.items():
        index += struct.pack(">I", position + len(files)) * len(symbols)
        files += _member(f"{name}/", content)
    return b"!<arch>\n" + _member("/", index + names) + files


def _member(name: str, content: bytes) -> bytes:
    header = f"{name:16}{0:<12}{0:<6}{0:<6}{644:<8}{len(content):<10}`\n"
    return header.encode() + content + b"\n" * (len(content) % 2)
