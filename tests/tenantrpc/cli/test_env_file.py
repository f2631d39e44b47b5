import pytest

from server.settings import SetupError
from tenantrpc.cli.common.env_file import read_variables
from tests.support.processes import run_cli

TEXT = '# Café\n\nTENANTRPC_PORT=9\nexport TENANTRPC_DATA_DIR = "my $data" # here\n'


@pytest.mark.parametrize(
    "raw",
    [
        *(TEXT.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        *(TEXT.replace("\n", ending).encode() for ending in ("\r\n", "\r", " \t\n")),
        TEXT.replace("TENANTRPC_PORT=9", "\u200btenantrpc_port=9\xa0\u200b").encode(),
    ],
)
def test_it_reads_the_same_however_it_was_saved(raw):
    assert read_variables(raw) == {"TENANTRPC_PORT": "9", "TENANTRPC_DATA_DIR": "my $data"}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b"TENANTRPC_API_KEY: hunter2", "NAME=value"),
        (b"TENANTRPC_API_KEY", "NAME=value"),
        (b'$env:TENANTRPC_API_KEY="hunter2"', "NAME=value"),
        (b'TENANTRPC_API_KEY="hunter2', "close any quotes"),
        (b'OTHER="hunter2\nTENANTRPC_PORT=9\nLAST=x"', "left open"),
        ("TENANTRPC_API_KEY=\u201chunter2\u201d".encode(), "curly"),
        (b"TENANTRPC_API_KEY=hunter2\xe9", "UTF-8"),
        (b'TENANTRPC_DATA_DIR="C:\\tenants\\hunter2"', "single quotes"),
    ],
)
def test_a_bad_line_is_refused_by_number_and_cause(line, cause):
    with pytest.raises(SetupError, match=f"line 3: .*{cause}") as failure:
        read_variables(b"A=1\n\n" + line + b"\n")
    assert "hunter2" not in str(failure.value)


def test_another_programs_bad_line_only_warns(capsys):
    assert read_variables(b"not ours\nTENANTRPC_PORT=9") == {"TENANTRPC_PORT": "9"}
    assert "line 1 is skipped" in capsys.readouterr().err


def test_the_command_reads_it_and_the_environment_wins(tmp_path):
    (tmp_path / ".env").write_bytes("TENANTRPC_PROCEDURES=from-file.py\r\n".encode("utf-16"))
    assert "from-file.py" in run_cli("openrpc", cwd=tmp_path).stderr
    assert "set.py" in run_cli("openrpc", cwd=tmp_path, env={"TENANTRPC_PROCEDURES": "set.py"}).stderr
    (tmp_path / "project" / ".env").mkdir(parents=True)
    assert run_cli("--version", cwd=tmp_path / "project").returncode == 0
