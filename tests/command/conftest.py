import pytest

from pyricc._command import main


@pytest.fixture
def run(capsys):
    """The exit code of the command, and what it wrote to stdout and stderr."""

    def command(*arguments):
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return command
