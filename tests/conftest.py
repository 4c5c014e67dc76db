import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, Phase, settings

# The suite runs one process per core.
torch.set_num_threads(1)
# A suite that a shell started in the background would otherwise ignore the Ctrl-C that tests send.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "quick",
    max_examples=15,
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.explicit, Phase.generate],  # shrinking a failed GP fit takes minutes
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption(
        "--shift-seeds",
        type=int,
        default=0,
        metavar="N",
        help="give every seed another stream, in the tests and in the package",
    )


def pytest_configure(config):
    config.addinivalue_line(
        "markers", "own_seeds: compares with another process or a stored run, whose seeds stay"
    )
    config.addinivalue_line(
        "markers", "fragile(reason): fails under some shifts, through a known fault of the package"
    )
    config.addinivalue_line("markers", "long: a large or statistical check, left to `make long`")
    if shift := config.getoption("--shift-seeds"):
        shift_seeds(shift)


def pytest_runtest_setup(item):
    if item.config.getoption("--shift-seeds") and item.get_closest_marker("own_seeds"):
        pytest.skip("its seeds cannot be shifted")
    if item.config.getoption("--shift-seeds") and (known := item.get_closest_marker("fragile")):
        item.add_marker(pytest.mark.xfail(reason=known.args[0], raises=AssertionError))


def shift_seeds(shift):
    """SciPy's Sobol points, and so every run's nodes, get their stream from `default_rng` too."""
    default_rng, manual_seed = np.random.default_rng, torch.manual_seed

    def shifted_rng(seed=None):
        if isinstance(seed, int | np.integer | list | tuple):
            seed = np.random.SeedSequence(seed, spawn_key=[shift])
        return default_rng(seed)

    np.random.default_rng = shifted_rng
    torch.manual_seed = lambda seed: manual_seed((seed + 1_000_003 * shift) % 2**63)


@pytest.fixture
def shared_data():
    """The folder of public data sets, which is not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the public data sets in ../shared/data")
    return folder
