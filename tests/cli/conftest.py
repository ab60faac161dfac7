import pytest

from sirfem import cli

SMALL = """
[geography]
box = [1, 1]
resolution = 0.125

[population]
density = 1

[kernels.near]
shape = "cone"
radius = 0.3
method = "element"

[model]
builtin = "nonlocal_sir"
kernel = "near"
contact = 3
recovery = 1
frequency_dependent = true

[initial]
I = "0.1*x"

[run]
end = 2
scheme = "sspms42"
dt = 0.05

[output]
every = 0.125
pictures = false
"""


@pytest.fixture
def folder(shared_path, monkeypatch):
    """The working folder, which holds small.toml."""
    from mpi4py import MPI

    if MPI.COMM_WORLD.rank == 0:
        (shared_path / "small.toml").write_text(SMALL)
    MPI.COMM_WORLD.barrier()
    monkeypatch.chdir(shared_path)
    return shared_path


@pytest.fixture
def sirfem(folder, capsys):
    """Runs a command line in this process, checks its exit status, and gives what it printed."""

    def command(line, status=0):
        found = cli.main(line.split())
        printed = "".join(capsys.readouterr())
        assert found == status, printed
        assert "Traceback" not in printed
        return printed

    return command
