"""A real Kubernetes API server. This file stands in for its controllers and its one node."""

import base64
import functools
import itertools
import json
import os
import secrets
import signal
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import requests

from harness.deploy.container import Container, wait_for_all
from harness.deploy.expected import CONDA_TOOLS
from harness.gateways.oauth1 import private_pem, rsa_key
from harness.process import Process, is_listening

PROBES = ["startupProbe", "livenessProbe", "readinessProbe"]


class ApiServer:
    """Its ports are fixed, so start it in a network of the test's own."""

    def __init__(self, folder):
        folder.mkdir()
        self.token, self.ca = secrets.token_hex(), folder / "apiserver.crt"
        (folder / "tokens").write_text(f"{self.token},operator,1,system:masters\n")
        (folder / "accounts.key").write_text(private_pem(rsa_key("service accounts")))
        cluster = {"server": "https://127.0.0.1:6443", "certificate-authority": str(self.ca)}
        config = {
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": "test", "user": {"token": self.token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "current-context": "test",
        }
        (folder / "config").write_text(json.dumps(config))
        self.env = {"KUBECONFIG": folder / "config", "KUBECACHEDIR": folder / "cache"}

        self.etcd = Process(folder / "etcd", "etcd", "--data-dir=data", cwd=folder)
        flags = ["--etcd-servers=http://127.0.0.1:2379", "--cert-dir=.", "--token-auth-file=tokens"]
        flags += ["--bind-address=127.0.0.1", "--advertise-address=10.0.0.1"]
        flags += ["--service-cluster-ip-range=10.96.0.0/24", "--service-account-issuer=test"]
        flags += [f"--service-account-{key}-file=accounts.key" for key in ["key", "signing-key"]]
        # No controller makes the namespace's default account.
        flags += ["--disable-admission-plugins=ServiceAccount"]
        self.server = Process(folder / "api", CONDA_TOOLS / "kube-apiserver", *flags, cwd=folder)

    def wait(self):
        self.server.wait_for(
            lambda: is_listening(6443) and self._send("/readyz").ok, "it was ready"
        )

    def list(self, kind, group="api/v1"):
        items = self._send(f"/{group}/namespaces/gatepass/{kind}").json()["items"]
        return {each["metadata"]["name"]: each for each in items}

    def create_pod(self, pod):
        return self._send("/api/v1/namespaces/gatepass/pods", "POST", json=pod)

    def _send(self, path, method="GET", **options):
        options |= {"headers": {"Authorization": f"Bearer {self.token}"}, "verify": self.ca}
        return requests.request(method, f"https://127.0.0.1:6443{path}", timeout=30, **options)

    def close(self):
        for process in [self.server, self.etcd]:
            process.stop(signal.SIGKILL)


class Pod:
    def __init__(self, admitted, network):
        self.name, self.labels = admitted["metadata"]["name"], admitted["metadata"]["labels"]
        self.spec, self.network, self.address = admitted["spec"], network, network.addresses["pods"]
        [self.main] = self.spec["containers"]
        self.container = None

    def port(self, name):
        return next(each["containerPort"] for each in self.main["ports"] if each["name"] == name)

    def passes(self, probe):
        get, seconds = self.main[probe]["httpGet"], self.main[probe]["timeoutSeconds"]
        url = f"http://{self.address}:{self.port(get['port'])}{get['path']}"
        try:
            return requests.get(url, timeout=seconds).ok
        except (requests.ConnectionError, requests.Timeout):
            return False

    def terminate(self):
        self.container.exec(*self.main["lifecycle"]["preStop"]["exec"]["command"])
        self.container.stop()


class Kubernetes:
    """`public` is the load balancer's address, and `outside` has those of other servers."""

    # The other commands of kubectl need no node, and run for real.
    TAKES_OVER = "kubectl -n gatepass (?:wait|port-forward) .*"

    def __init__(self, folder, image, machine, public, outside):
        self.folder, self.image, self.machine = folder, image, machine
        self.public, self.outside = public, outside
        self.api, self.pods = ApiServer(folder / "api"), []

    def command(self, words, _env, **_options):
        match words[3:]:
            case ["wait", "--for=condition=Available", "deployment", "--all", _timeout]:
                self._start_pods()
            case ["port-forward", service, port, "&"]:
                service = self.api.list("services")[service.removeprefix("service/")]["spec"]
                self._forward("127.0.0.1", int(port), service)
            case _:
                raise AssertionError(f"the tests cannot follow {words}")
        return ""

    def behind(self, service):
        return [pod for pod in self.pods if service["selector"].items() <= pod.labels.items()]

    def update_volumes(self):
        """As the kubelet does: each file is a link through `..data`, which is swapped at once."""
        kept = {kind: self.api.list(kind) for kind in ["secrets", "configmaps"]}
        for pod in self.pods:
            group = pod.spec["securityContext"]["fsGroup"]
            for volume in pod.spec["volumes"]:
                folder = self.folder / "pods" / pod.name / volume["name"]
                folder.mkdir(parents=True, exist_ok=True)
                os.chown(folder, 0, group)
                folder.chmod(0o2777 if "emptyDir" in volume else 0o2755)
                if source := volume.get("secret"):
                    data = kept["secrets"][source["secretName"]]["data"]
                    files = {name: base64.b64decode(each) for name, each in data.items()}
                    project(folder, files, source["defaultMode"])
                elif source := volume.get("configMap"):
                    assert source.get("optional") or source["name"] in kept["configmaps"]
                    data = kept["configmaps"].get(source["name"], {}).get("data", {})
                    files = {name: each.encode() for name, each in data.items()}
                    project(folder, files, source["defaultMode"])

    def terminate(self):
        with ThreadPoolExecutor(len(self.pods)) as pool:
            list(pool.map(Pod.terminate, self.pods))

    def _start_pods(self):
        for name, deployment in self.api.list("deployments", "apis/apps/v1").items():
            template = deployment["spec"]["template"]
            for number in range(deployment["spec"]["replicas"]):
                metadata = template["metadata"] | {"name": f"{name}-{number}"}
                answer = self.api.create_pod({"metadata": metadata, "spec": template["spec"]})
                assert answer.ok, answer.text
                self.pods.append(Pod(answer.json(), self.machine.add_guest(["pods"], "pods")))
        self.update_volumes()

        hosts = list(self.outside)
        for name, service in self.api.list("services").items():
            if service["spec"]["clusterIP"] == "None":
                hosts += [(pod.address, name) for pod in self.behind(service["spec"])]
            elif service["spec"]["type"] == "LoadBalancer":
                self._forward(self.public, service["spec"]["ports"][0]["port"], service["spec"])
        for pod in self.pods:
            self._start(pod, hosts)
        containers = [pod.container for pod in self.pods]
        for probe, pod in itertools.product(PROBES, self.pods):
            wait_for_all(containers, functools.partial(pod.passes, probe), f"{pod.name}'s {probe}")

    def _start(self, pod, hosts):
        who, rights = pod.spec["securityContext"], pod.main["securityContext"]
        assert rights["readOnlyRootFilesystem"] and rights["capabilities"] == {"drop": ["ALL"]}
        assert not {"command", "envFrom", "workingDir"} & pod.main.keys()
        user, stem = f"{who['runAsUser']}:{who['runAsGroup']}", self.folder / "pods" / pod.name
        env = {each["name"]: each["value"] for each in pod.main["env"]}
        mounts = [
            (stem / each["name"], each["mountPath"], each.get("readOnly"))
            for each in pod.main["volumeMounts"]
        ]
        groups = [who["fsGroup"]]
        pod.container = Container(stem, self.image, pod.network, hosts, user, env, mounts, groups)
        pod.container.start(pod.main["args"])

    def _forward(self, address, port, service):
        [target] = [each["targetPort"] for each in service["ports"] if each["port"] == port]
        pod = self.behind(service)[0]
        self.machine.forward(address, port, pod.address, pod.port(target))

    def close(self):
        for pod in self.pods:
            if pod.container:
                pod.container.kill()
        self.api.close()


def project(folder, files, mode):
    version = Path(tempfile.mkdtemp(prefix="..", dir=folder))
    version.chmod(0o2755)
    for name, content in files.items():
        (version / name).write_bytes(content)
        (version / name).chmod(mode)
        if not (folder / name).is_symlink():
            (folder / name).symlink_to(f"..data/{name}")
    (folder / "..new").symlink_to(version.name)
    (folder / "..new").rename(folder / "..data")
