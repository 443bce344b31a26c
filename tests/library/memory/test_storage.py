"""A saved memory opens as it was written, or not at all."""

import json
from pathlib import Path

import numpy as np
import pytest

import datatanumba as dn

X = np.linspace(-1, 1, 40)
# Release 0.1 wrote this from the same model and samples as `saved`.
FORMAT_1 = Path(__file__).with_name("spring_format_1.npz")


@pytest.fixture
def saved(tmp_path):
    model = dn.Model(["x"], f={"x": {"known": "-x", "lipschitz": 0}})
    dn.Inclusion(model, 40).fit(X, 0.5 - X, []).save(tmp_path / "saved.npz")
    return tmp_path / "saved.npz"


@pytest.fixture
def edited(tmp_path):
    def load(source, change):
        parts = dict(np.load(source))
        header = json.loads(parts["header"].tobytes())
        change(header, parts)
        parts["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
        np.savez(tmp_path / "edited.npz", **parts)
        return dn.Inclusion.load(tmp_path / "edited.npz")

    return load


def entry(**keys):
    return lambda header, _: header["model"]["f"]["x"].update(keys)


def is_right(inclusion):
    box = inclusion.f([0.0])
    return len(inclusion) == 40 and box.contains(0.5) and box.width < 1e-10


EVIDENT = {
    "known": entry(known="1 - x"),
    "bounds": entry(bounds=[0.5, 1]),
    "disturbance": lambda header, _: header["model"].update(disturbance={"x": 0.1}),
    "domain": lambda header, _: header["model"].update(domain={"x": [0, 1]}),
    "huge counter": lambda header, _: header.update(contradictions=[10**30]),
    "negative counter": lambda header, _: header.update(contradictions=[-1]),
    "no counter": lambda header, _: header.pop("quiet"),
    "no model": lambda header, _: header.update(model=3),
    "samples": lambda _, parts: parts.update(y=parts["y"] + 1e-3),
    "boxes": lambda _, parts: parts.update(value=parts["value"] + 1e-3),
    "single precision": lambda _, parts: parts.update(x=parts["x"].astype(np.float32)),
    "shape": lambda _, parts: parts.update(y=parts["y"][1:]),
    "pickle": lambda _, parts: parts.update(y=np.array([{}], dtype=object)),
}
SUBTLE = {
    "lipschitz": entry(lipschitz=1),
    "strikes": lambda header, _: header.update(strikes=1),
    "format": lambda header, _: header.update(format=1),
    "states": lambda _, parts: parts.update(x=np.nextafter(parts["x"], 0)),
    "no digest": lambda _, parts: parts.pop("digest"),
}


def test_repacking_alone_does_no_harm(saved, edited):
    assert all(is_right(edited(path, lambda *_: None)) for path in (saved, FORMAT_1))


@pytest.mark.parametrize("change", EVIDENT | SUBTLE)
def test_any_edit_is_refused(saved, edited, change):
    with pytest.raises(dn.DataError, match=r"edited\.npz.*damaged"):
        edited(saved, (EVIDENT | SUBTLE)[change])


@pytest.mark.parametrize("change", EVIDENT)
def test_an_edit_of_format_1_is_refused_where_the_samples_show_it(edited, change):
    with pytest.raises(dn.DataError, match=r"edited\.npz"):
        edited(FORMAT_1, EVIDENT[change])


def test_format_1_is_refused_if_its_writer_misread_the_model(edited):
    assert is_right(edited(FORMAT_1, entry(known="-x  # the spring")))
    with pytest.raises(dn.DataError, match=r"misread f\.x\.known as '-x'"):
        edited(FORMAT_1, entry(known="-x  # the spring\n + 0.1"))


def test_a_later_format_asks_for_an_upgrade(saved, edited):
    with pytest.raises(dn.DataError, match=r"format 99.*upgrade"):
        edited(saved, lambda header, _: header.update(format=99))


@pytest.mark.parametrize("old", [False, True])
def test_a_flipped_bit_is_refused_or_harmless(saved, old):
    whole, refused = (FORMAT_1 if old else saved).read_bytes(), 0
    spots = [whole.index(b"\x93NUMPY") + 8, *range(0, len(whole), 23)]
    for i in spots:
        saved.write_bytes(whole[:i] + bytes([whole[i] ^ 1 << i % 8]) + whole[i + 1 :])
        try:
            assert is_right(dn.Inclusion.load(saved))
        except dn.DataError:
            refused += 1
    assert refused > len(spots) / 2


def test_cut_and_foreign_files_get_a_clear_error(saved):
    whole = saved.read_bytes()
    np.savez(saved, a=np.zeros(3))
    for content in (saved.read_bytes(), b"", b"states = []", whole[:100], whole[:-1]):
        saved.write_bytes(content)
        with pytest.raises(dn.DataError, match="not a saved memory"):
            dn.Inclusion.load(saved)
