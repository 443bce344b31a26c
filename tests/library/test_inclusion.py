import numpy as np
import paper_systems as paper
import pytest

import datatanumba as dn
from scripts.random_systems import IMPERFECTIONS, SIDE_INFORMATION, random_system

MODEL = paper.model("unicycle_b")


def unicycle_samples(count=20):
    rng, x, rows = np.random.default_rng(0), np.zeros(3), []
    for u in rng.uniform(-2, 2, (count, 2)):
        rows.append((x, paper.unicycle(x, u), u))
        x = paper.rk4(paper.unicycle, x, u, 0.05)
    return [np.array(column) for column in zip(*rows, strict=True)]


@pytest.mark.parametrize("sample", [0, 1, 7, 19])
def test_fit_names_the_contradicting_sample_and_keeps_the_memory(sample):
    X, Xdot, U = unicycle_samples()
    inclusion = dn.Inclusion(MODEL).fit(X, Xdot, U)
    before = inclusion.G(X[0])
    Xdot[sample, 1] += 5
    with pytest.raises(dn.ContradictionError, match=f"sample {sample} .* py") as caught:
        inclusion.fit(X, Xdot, U)
    assert (caught.value.sample, caught.value.state) == (sample, "py")
    assert len(inclusion) == 20 and (inclusion.G(X[0]).lo == before.lo).all()


def test_a_wrong_known_part_is_a_contradiction():
    model = dn.Model(["x", "v"], {"u": (0, 1)}, {"x": {"known": "v"}, "v": {"lipschitz": 1}})
    with pytest.raises(dn.ContradictionError, match=r"sample 1 .* of x"):
        dn.Inclusion(model).fit([[0, 1], [0, 2]], [[1, 0], [3, 0]], [0, 0])


def test_malformed_data_is_named():
    X, Xdot, U = unicycle_samples()
    broken = Xdot.copy()
    broken[4, 2] = np.nan
    for data, message in (
        ((X.T, Xdot.T, U.T), "looks transposed"),
        ((X, Xdot[1:], U), "Xdot has 19"),
        ((X, Xdot, X), "U must have .* 2 columns"),
        ((X, broken, U), "sample 4, column theta"),
    ):
        with pytest.raises(dn.DataError, match=message):
            dn.Inclusion(MODEL).fit(*data)
    for options, message in (
        ({"capacity": 4097}, "4096"),
        ({"capacity": 0}, "between"),
        ({"method": "x"}, "method"),
    ):
        with pytest.raises(dn.ModelError, match=message):
            dn.Inclusion(MODEL, **options)


def test_rounded_and_repeated_samples_do_not_contradict_each_other():
    X, Xdot, U = (np.repeat(column, 2, axis=0) for column in unicycle_samples(10))
    Xdot[::2] = np.nextafter(Xdot[::2], 9)
    U[::2] *= 1.5
    Xdot[::2] *= 1.5
    for kind in (np.float64, np.float32):
        inclusion = dn.Inclusion(MODEL).fit(X.astype(kind), Xdot.astype(kind), U.astype(kind))
        box = inclusion.derivative(X[5], U[5])
        assert box.contains(Xdot[5]) and box.width.max() < 1e-4


def test_observe_reports_what_became_of_the_sample():
    inclusion = dn.Inclusion(dn.Model.from_dict(MODEL.to_dict() | {"domain": {"px": (-9, 9)}}))
    assert np.isinf(inclusion.derivative([0, 0, 0], [1, 1]).width).all()
    samples = list(zip(*unicycle_samples(), strict=True))
    statuses = [inclusion.observe(*sample) for sample in samples]
    assert statuses[0] == dn.Status.LEARNING and set(statuses[3:]) == {dn.Status.OK}
    x, xdot, u = samples[-1]
    assert inclusion.observe(x, xdot * np.nan, u) == dn.Status.BAD_MEASUREMENT
    assert inclusion.observe(x + 20, xdot, u) == dn.Status.NO_ENCLOSURE
    assert len(inclusion) == 20 and inclusion.diagnosis is None
    assert np.isinf(inclusion.f(x + 20).width).all()
    assert dn.Status.MODEL_CHANGED in inclusion.observe(x, xdot + np.eye(3)[2], u)
    assert len(inclusion) == 0 and "theta" in inclusion.diagnosis


def test_a_range_bound_holds_in_its_region_and_fades_outside():
    entry = {"lipschitz": 2, "bounds": (0, 1), "region": {"x": (0, 1)}}
    inclusion = dn.Inclusion(dn.Model(["x"], f={"x": entry}))
    assert np.ravel(list(inclusion.f([0.5]))) == pytest.approx([0, 1])
    assert np.ravel(list(inclusion.f([3]))) == pytest.approx([-4, 5])


@pytest.mark.parametrize("method", ["joint", "paper"])
@pytest.mark.parametrize("count", [0, 7, 50])
def test_a_saved_memory_gives_the_same_enclosures_and_commands(tmp_path, method, count):
    system = random_system(count, SIDE_INFORMATION + IMPERFECTIONS, n=3, m=2)
    *data, x = system.trajectory(count, 0.02)
    saved = dn.Inclusion(system.model, 20, method).fit(*data)
    saved.save(tmp_path / "memory")
    loaded = dn.Inclusion.load(tmp_path / "memory")
    assert (loaded.method, loaded.capacity, len(loaded)) == (method, 20, len(saved))
    assert loaded.model.to_dict() == saved.model.to_dict()
    assert (loaded.G(x).lo == saved.G(x).lo).all() and (loaded.f(x).hi == saved.f(x).hi).all()
    commands = [dn.Controller(i, dn.Cost(Q=np.eye(3)), 0.02).step(x) for i in (saved, loaded)]
    assert commands[0] == pytest.approx(commands[1], abs=1e-3)
    assert [path.name for path in tmp_path.iterdir()] == ["memory"]


def test_a_memory_of_format_1_still_opens():
    inclusion = dn.Inclusion.load(
        paper.ROOT / "tests" / "library" / "memory" / "memory_format_1.npz"
    )
    X, Xdot, U = unicycle_samples()
    box = inclusion.derivative(X[3], U[3])
    assert len(inclusion) == 20 and box.contains(Xdot[3]) and box.width.max() < 1e-3
