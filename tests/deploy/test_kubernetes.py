"""Renders the example, and the component over a Deployment that was written without it."""

import os
import subprocess
import tomllib

import pytest
import yaml
from processes import ROOT, required

KUBERNETES = ROOT / "deploy/kubernetes"
EXAMPLE = KUBERNETES / "example"
EXISTING = ROOT / "tests/deploy/existing"


def render(directory):
    return list(yaml.safe_load_all(subprocess.check_output(["kubectl", "kustomize", directory])))


def of_kind(objects, kind):
    return [each for each in objects if each["kind"] == kind]


def pod_of(objects, name):
    (found,) = (each for each in of_kind(objects, "Deployment") if each["metadata"]["name"] == name)
    return found["spec"]["template"]


def settings_text(objects):
    (config_map,) = of_kind(objects, "ConfigMap")
    return config_map["data"]["nearside.toml"]


def mebibytes(size):
    return int(size.removesuffix("B").removesuffix("Mi"))


@pytest.fixture(scope="module", params=[EXAMPLE, EXISTING], ids=["example", "component"])
def objects(request):
    return render(request.param)


@pytest.fixture
def pod(objects):
    return pod_of(objects, "shop")


@pytest.fixture
def sidecar(pod):
    return pod["spec"]["initContainers"][0]


@pytest.mark.parametrize("version", ["1.33", "1.37"])
def test_the_objects_match_the_kubernetes_schemas(objects, version, tmp_path):
    # The PodMonitor's schema belongs to the Prometheus operator, and the validator lacks it.
    built_in = [each for each in objects if each["kind"] != "PodMonitor"]
    (tmp_path / "all.yaml").write_text(yaml.safe_dump_all(built_in))
    command = ["kubernetes-validate", "--strict", "-k", version, tmp_path / "all.yaml"]
    assert subprocess.check_output(command, text=True).count(" passed for ") == len(built_in)


def test_the_sidecar_is_native_and_starts_first(sidecar):
    assert (sidecar["name"], sidecar["restartPolicy"]) == ("nearside", "Always")
    assert sidecar["startupProbe"]["httpGet"]["path"] == "/readyz"


def test_the_probes_and_the_pod_monitor_reach_the_admin_port(objects, pod, sidecar):
    (port,) = sidecar["ports"]
    assert tomllib.loads(settings_text(objects))["admin"] == f"0.0.0.0:{port['containerPort']}"
    for probe in ("startupProbe", "readinessProbe", "livenessProbe"):
        assert sidecar[probe]["httpGet"]["port"] == port["containerPort"]
    (monitor,) = of_kind(objects, "PodMonitor")
    assert monitor["spec"]["selector"]["matchLabels"].items() <= pod["metadata"]["labels"].items()
    assert [each["port"] for each in monitor["spec"]["podMetricsEndpoints"]] == [port["name"]]


def test_the_memory_limit_fits_the_store_and_the_buffers(objects, sidecar):
    settings = tomllib.loads(settings_text(objects))
    store = mebibytes(settings["cache"]["max_memory"])
    buffers = mebibytes(settings["limits"]["max_total_buffer"])
    assert mebibytes(sidecar["resources"]["limits"]["memory"]) >= 2 * store + buffers + 32


def test_the_component_keeps_what_was_there_and_skips_unlabelled_deployments():
    before = list(yaml.safe_load_all((EXISTING / "deployments.yaml").read_text()))
    after = render(EXISTING)
    assert pod_of(after, "mailer") == pod_of(before, "mailer")
    old, new = pod_of(before, "shop")["spec"], pod_of(after, "shop")["spec"]
    assert new["containers"] == old["containers"]
    assert new["initContainers"][1:] == old["initContainers"]
    assert all(volume in new["volumes"] for volume in old["volumes"])


def test_every_pod_of_the_example_meets_the_restricted_profile():
    for deployment in of_kind(render(EXAMPLE), "Deployment"):
        spec = deployment["spec"]["template"]["spec"]
        assert not spec.keys() & {"hostNetwork", "hostPID", "hostIPC"}
        assert all(
            each.keys() <= {"name", "configMap", "secret"} for each in spec.get("volumes", [])
        )
        for container in spec.get("initContainers", []) + spec["containers"]:
            context = spec["securityContext"] | container["securityContext"]
            assert context["runAsNonRoot"] and context.get("runAsUser") != 0
            assert context["allowPrivilegeEscalation"] is False and not context.get("privileged")
            assert context["capabilities"] == {"drop": ["ALL"]}
            assert context["seccompProfile"] == {"type": "RuntimeDefault"}
            assert not any("hostPort" in port for port in container.get("ports", []))


def test_the_proxy_accepts_the_config_map_and_the_secret_as_they_are_mounted(testbed, tmp_path):
    objects = render(EXAMPLE)
    (secret,) = of_kind(objects, "Secret")
    sidecar = pod_of(objects, "shop")["spec"]["initContainers"][0]
    files = {
        "nearside-config": {"nearside.toml": settings_text(objects).replace('"/', f'"{tmp_path}/')},
        "nearside-secret": secret["stringData"],
    }
    for mount in sidecar["volumeMounts"]:
        directory = tmp_path / mount["mountPath"].lstrip("/")
        directory.mkdir(parents=True)
        for name, text in files[mount["name"]].items():
            (directory / name).write_text(text)
    env = {each["name"]: f"{tmp_path}{each['value']}" for each in sidecar["env"]}

    server = testbed.standalone(secret["stringData"]["password"])
    check = [required("TEST_NEARSIDE"), "check", "--upstream", f"127.0.0.1:{server.port}"]
    subprocess.run(check, env=os.environ | env, check=True)
    assert server.calls("subscribe") > 0
