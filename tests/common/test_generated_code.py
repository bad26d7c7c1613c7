import re
import subprocess
import sys
import tomllib

from support.runs import ROOT


def test_the_generated_code_is_current(tmp_path):
    outputs = [f"--python_out={tmp_path}", f"--pyi_out={tmp_path}"]
    protoc = [sys.executable, "-m", "grpc_tools.protoc", "--proto_path=proto", *outputs]
    subprocess.run([*protoc, "fleetlqr/v1/federation.proto"], cwd=ROOT, check=True)
    for name in ("fleetlqr/v1/federation_pb2.py", "fleetlqr/v1/federation_pb2.pyi"):
        assert (tmp_path / name).read_text() == (ROOT / "common" / name).read_text(), "make proto"


def test_the_lower_bound_on_protobuf_is_what_the_generated_code_demands():
    code = (ROOT / "common/fleetlqr/v1/federation_pb2.py").read_text()
    (version,) = re.findall(r"Protobuf Python Version: (\S+)", code)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert f"protobuf>={version}" in project["dependencies"]
