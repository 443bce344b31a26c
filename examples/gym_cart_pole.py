"""Balance MuJoCo's InvertedPendulum from no data, knowing only that positions follow speeds."""

import gymnasium as gym
from gym_adapter import play

import datatanumba as dn

drift = {"lipschitz": {"angle": 60, "speed": 2, "rate": 5}}
gain = {"lipschitz": {"angle": 20}}
model = dn.Model(
    states=["position", "angle", "speed", "rate"],
    inputs={"force": (-3, 3)},
    f={"position": {"known": "speed"}, "angle": {"known": "rate"}, "speed": drift, "rate": drift},
    G={"speed": {"force": gain}, "rate": {"force": gain}},
)
cost = dn.Cost.tracking(model, {"position": 0, "angle": 0})


def episodes(seed: int, count: int = 2) -> list[float]:
    """Play some episodes on one memory, and return for how many steps the pole stayed up."""
    controller = dn.Controller(dn.Inclusion(model), cost, dt=0.04, differenced=True, horizon=2.0)
    env = gym.make("InvertedPendulum-v5")
    return [play(env, controller, seed=count * seed + i)[0] for i in range(count)]


if __name__ == "__main__":
    print("steps upright:", *episodes(seed=0))
