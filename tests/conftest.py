import signal
from pathlib import Path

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


@pytest.fixture
def shared_data():
    """The folder of public data sets, which is not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the public data sets in ../shared/data")
    return folder
