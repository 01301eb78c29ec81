import faiss
import harness
import pytest
from threadpoolctl import threadpool_limits

import robust_ann as ra


def pytest_addoption(parser):
    parser.addoption("--workload-seed", type=int, default=0, help="the seed of make_datasets.py")


@pytest.fixture
def workload(request):
    return lambda name: harness.load_workload(name, request.config.getoption("--workload-seed"))


@pytest.fixture(autouse=True)
def peers_on_one_thread():
    faiss.omp_set_num_threads(1)
    with threadpool_limits(1):
        yield


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(f"SIMD level {ra.simd_level()}, faiss {faiss.__version__}")
    for name, rows in harness.tables.items():
        terminalreporter.write_line(f"\n{name}\n\n{harness.markdown(rows)}")
