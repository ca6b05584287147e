import pytest


@pytest.fixture(autouse=True, params=["cpu", "cuda"])
def device(request):
    """Run each test on the processor, and on CUDA where there is one."""
    torch = pytest.importorskip("torch")
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("there is no CUDA device")
    torch.manual_seed(0)
    with torch.device(request.param):
        yield request.param
