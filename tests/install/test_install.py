"""Both ways to install give a binary that caches, away from the checkout.

They build without optimisation, in the CARGO_TARGET_DIR that already holds the dependencies.
"""

import subprocess
import tomllib
from pathlib import Path

import pytest
from processes import ROOT, required, wait_until

VERSION = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]["version"]


def from_git(_):
    """Takes the last commit, and not the working tree."""
    commit = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=ROOT, text=True).strip()
    return ["--git", ROOT.as_uri(), "--rev", commit, "nearside"]


def from_the_crate(directory):
    subprocess.run(
        ["cargo", "package", "--locked", "--no-verify", "--allow-dirty"], cwd=ROOT, check=True
    )
    crate = Path(required("CARGO_TARGET_DIR"), "package", f"nearside-{VERSION}.crate")
    # With fresh times: the archive's fixed ones would let cargo reuse an older build.
    subprocess.run(["tar", "-xmf", crate], cwd=directory, check=True)
    source = directory / f"nearside-{VERSION}"
    assert {"LICENSE-APACHE", "LICENSE-MIT", "README.md"} <= {
        each.name for each in source.iterdir()
    }
    return ["--path", source]


@pytest.mark.parametrize("source", [from_git, from_the_crate])
def test_cargo_install_gives_a_working_proxy(source, testbed, tmp_path, monkeypatch):
    install = ["cargo", "install", "--locked", "--debug", "--root", tmp_path, *source(tmp_path)]
    subprocess.run(install, cwd=tmp_path, check=True)
    assert [each.name for each in (tmp_path / "bin").iterdir()] == ["nearside"]
    monkeypatch.setenv("TEST_NEARSIDE", str(tmp_path / "bin/nearside"))

    server = testbed.standalone()
    server.call("SET", "greeting", "hello")
    client = testbed.enter_context(testbed.proxy(server).connect())
    assert [client.get("greeting") for _ in range(100)] == 100 * ["hello"]
    assert server.calls("get") < 10
    server.call("SET", "greeting", "changed")
    wait_until("the write shows", lambda: client.get("greeting") == "changed")
