import json
from contextlib import nullcontext
from pathlib import Path

import pytest
import torch
from hypothesis import settings
from pretend_gpu import PretendGPU

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
# The suite runs one process for each core.
torch.set_num_threads(1)


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data are not in ../shared/data; their licences keep them out of the project")
    return folder


@pytest.fixture(scope="session")
def references(shared_data):
    return json.loads((shared_data / "references.json").read_text())


@pytest.fixture(params=["pretend", pytest.param("real", marks=pytest.mark.gpu)])
def any_gpu(request):
    if request.param == "real" and not torch.cuda.is_available():
        pytest.skip("PyTorch finds no CUDA device")
    return PretendGPU() if request.param == "pretend" else nullcontext()
