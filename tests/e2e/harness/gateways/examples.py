"""The client libraries' example gateways, built and installed outside the checkout."""

import json
import os
import re
import shutil
import sys
from pathlib import Path

from harness.gateways.oauth1 import CALLBACK, private_pem
from harness.process import ROOT, run
from harness.users.forms import sign_in

SECRET_MEMBERS = ("token", "access_token", "refresh_token", "state", "nonce", "code_verifier")


def install_python(folder):
    """Gives the command and its environment, as do the next two."""
    source, library = ROOT / "clients/python", folder / "library"
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, source)
    pip = [sys.executable, "-m", "pip", "install", "--no-index", "--no-deps"]
    run(*pip, "--target", library, *folder.glob("*.whl"))
    example = shutil.copy(source / "examples/gateway.py", folder)
    return [sys.executable, example], {"PYTHONPATH": library}


def install_java(folder):
    source = folder / "source"
    shutil.copytree(ROOT / "clients/java", source, ignore=shutil.ignore_patterns("target"))
    # Each JVM lives for about a second, too short for its optimising compiler to pay.
    quick = ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"]
    maven = ["mvn", "--batch-mode", "--offline", "-Dmaven.repo.local=/usr/share/maven-repo"]
    run(*maven, "package", cwd=source, env={"MAVEN_OPTS": " ".join(quick)})
    jar = shutil.copy(*source.glob("target/*.jar"), folder)
    javac = ["javac", *(f"-J{flag}" for flag in quick)]
    run(*javac, "-cp", jar, "-d", folder, source / "examples/Gateway.java")
    shutil.rmtree(source)
    return ["java", *quick, "-cp", f"{jar}:{folder}", "Gateway"], {}


def install_rust(folder):
    built = os.environ.get("GATEPASS_EXAMPLE", ROOT / "target/ci/examples/gateway")
    return [shutil.copy(built, folder)], {}


INSTALLERS = {"python": install_python, "java": install_java, "rust": install_rust}


def settings_for(client, folder):
    """The settings with which an example acts as the harness's OAuth 2 `client`."""
    (folder / "key").write_text(private_pem(client.oauth1.key))
    site = {"url": client.site.oauth2_url, "ca_file": client.site.ca}
    return site | {"consumer_key": client.id, "key_file": folder / "key"}


class Example:
    """Runs steps in `folder`, and fails any step that logs a secret.

    Settings are named as in the environment, in lower case and without `GATEPASS_`.
    """

    def __init__(self, installed, folder, **settings):
        self.command, self.env = installed
        self.folder, self.settings = Path(folder), settings
        self.state_file, self.out = self.folder / "state", self.folder / "out"

    @property
    def state(self):
        return json.loads(self.state_file.read_text())

    @state.setter
    def state(self, value):
        self.state_file.write_text(json.dumps(value))

    def step(self, name, *arguments, **settings):
        """Gives what it printed."""
        done = self._run(name, arguments, settings)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def grant(self, site, user, scopes, **settings):
        """Takes `user` through a sign-in, and gives the scopes that were granted."""
        url = self.step("authorize", CALLBACK, scopes=scopes, **settings)
        return set(self.step("grant", sign_in(site, url, user).headers["Location"]).split())

    def fail(self, kind, name, *arguments, **settings):
        """Gives the error, which must be of this kind. Python's names end in `Error`."""
        done = self._run(name, arguments, settings)
        error = re.search(r"^Error: (\w+?)(?:Error)?\b.*", done.stderr, re.MULTILINE)
        assert error and (done.returncode, error[1]) == (1, kind), done.stderr
        return error[0]

    def _run(self, name, arguments, settings):
        chosen = (self.settings | settings).items()
        env = {f"GATEPASS_{key.upper()}": value for key, value in chosen if value is not None}
        out = [self.out] if name in ("collect", "finish", "renew") else []
        secrets = self._secrets()
        secrets += re.findall(r"(?:oauth_verifier|code)=([^&#]+)", " ".join(arguments))
        command = [*self.command, name, self.state_file, *arguments, *out]
        done = run(*command, check=False, env=self.env | env, cwd=self.folder)
        secrets += re.findall(r'"X-SLURM-USER-TOKEN": ?"([^"]+)', done.stdout)
        secrets += done.stdout.split() if name == "token" else []
        for secret in [*secrets, *self._secrets(), "PRIVATE KEY"]:
            assert secret not in done.stderr
        assert not re.search(r"(\d+, ){16}", done.stderr), "it logged raw bytes"
        return done

    def _secrets(self):
        """The state's tokens, and a line from the middle of each private key."""
        state = self.state if self.state_file.exists() else {}
        files = [self.out, self.out.with_suffix(".ssh")]
        keys = [file.read_text() for file in files if file.exists()]
        keys.append(state.get("key", {}).get("pem", ""))
        keys.append(state.get("ssh_key") or "")
        lines = re.findall(r"BEGIN \w* ?PRIVATE KEY-----\n(?:.+\n){3}(.+)", "".join(keys))
        return [state[name] for name in SECRET_MEMBERS if state.get(name)] + lines
