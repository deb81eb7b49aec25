import ast
import fnmatch

import boto3
import pytest
import yaml
from cfnlint.api import lint

from tests.helpers import ROOT

TEMPLATE = (ROOT / "infra" / "bucket.yaml").read_text()


def test_the_template_passes_cfn_lint():
    assert lint(TEMPLATE, regions=["us-east-1"]) == []


@pytest.mark.usefixtures("bucket")
def test_the_stack_keeps_the_lab_blind_and_the_ledger_safe():
    session, root = boto3.session.Session(), "arn:aws:iam::123456789012:root"
    values = {"LabPrincipalArn": root, "WorkerPrincipalArn": root, "LabCampaigns": "acme-*"}
    stacks, s3, iam = map(session.client, ("cloudformation", "s3", "iam"))
    stacks.create_stack(
        StackName="opal",
        TemplateBody=TEMPLATE,
        Capabilities=["CAPABILITY_IAM"],
        Parameters=[{"ParameterKey": k, "ParameterValue": v} for k, v in values.items()],
    )
    stack = stacks.describe_stacks(StackName="opal")["Stacks"][0]
    outputs = {output["OutputKey"]: output["OutputValue"] for output in stack["Outputs"]}
    assert stack["StackStatus"] == "CREATE_COMPLETE"
    assert "AES256" in str(s3.get_bucket_encryption(Bucket=outputs["Bucket"]))

    def may(role, action, key):
        name = outputs[f"{role.title()}RoleArn"].rpartition("/")[2]
        policy = iam.get_role_policy(RoleName=name, PolicyName=role)["PolicyDocument"]
        policy = ast.literal_eval(policy) if isinstance(policy, str) else policy  # as moto keeps it
        resource = f"arn:aws:s3:::{outputs['Bucket']}/{key}"
        effects = {
            statement["Effect"]
            for statement in policy["Statement"]
            if "Condition" not in statement
            and any(fnmatch.fnmatch(f"s3:{action}", pattern) for pattern in statement["Action"])
            and any(fnmatch.fnmatch(resource, pattern) for pattern in statement["Resource"])
        }
        return effects == {"Allow"}

    folders = ("requests", "receipts", "inbox", "ledger", "artifacts", "artifacts/inbox")
    actions = ("GetObject", "PutObject", "DeleteObject")
    assert {(a, f) for a in actions for f in folders if may("lab", a, f"acme-1/{f}/x")} == {
        ("GetObject", "requests"),
        ("GetObject", "receipts"),
        ("PutObject", "inbox"),
    }
    assert not may("lab", "GetObject", "other/requests/x")
    assert [may("worker", action, "acme-1/ledger/1") for action in actions] == [True, True, False]


def test_compose_listens_on_loopback_and_holds_no_secret():
    services = yaml.safe_load((ROOT / "infra" / "compose.yaml").read_text())["services"]
    assert {"prefect", "mlflow", "postgres", "s3", "worker"} <= services.keys()
    for service in services.values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        for name, value in service["environment"].items():
            if any(word in name for word in ("PASSWORD", "KEY", "DATABASE", "STORE_URI")):
                assert "${" in value
    users = [
        line
        for line in (ROOT / "infra" / "Dockerfile").read_text().splitlines()
        if line.startswith("USER")
    ]
    assert users == ["USER 10001"]
