import ast
import fnmatch
import re

import boto3
import pytest
import yaml
from cfnlint.api import lint
from cfnlint.decode import cfn_yaml

from opal_cli.serve.servers import prefect_server_settings
from tests.helpers import ROOT

TEMPLATE = (ROOT / "infra" / "bucket.yaml").read_text()
COMPOSE = (ROOT / "infra" / "compose.yaml").read_text()
SERVICES = yaml.safe_load(COMPOSE)["services"]


def test_the_template_passes_cfn_lint():
    assert lint(TEMPLATE, regions=["us-east-1"]) == []


@pytest.mark.usefixtures("bucket")
@pytest.mark.slow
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


def test_the_worker_role_trusts_the_service_account_that_runs_get():
    deployment = yaml.safe_load((ROOT / "deployments" / "kubernetes.yaml").read_text())
    account = deployment["definitions"]["pool"]["job_variables"]["service_account_name"]
    manifest = yaml.safe_load((ROOT / "infra" / "service-account.yaml").read_text())
    assert (manifest["kind"], manifest["metadata"]["name"]) == ("ServiceAccount", account)
    resources = cfn_yaml.loads(TEMPLATE)["Resources"]
    association = resources["WorkerPodIdentity"]["Properties"]
    assert association["ServiceAccount"] == account
    assert association["RoleArn"] == {"Fn::GetAtt": ["WorkerRole", "Arn"]}
    statements = resources["WorkerRole"]["Properties"]["AssumeRolePolicyDocument"]["Statement"]
    condition, trust, _ = statements[1]["Fn::If"]
    assert condition == resources["WorkerPodIdentity"]["Condition"]
    assert trust["Principal"] == {"Service": "pods.eks.amazonaws.com"}
    assert trust["Action"] == ["sts:AssumeRole", "sts:TagSession"]
    tags = trust["Condition"]["StringEquals"]
    assert tags["aws:RequestTag/kubernetes-service-account"] == account
    assert tags["aws:RequestTag/kubernetes-namespace"] == association["Namespace"]
    assert "${EksClusterName}" in tags["aws:RequestTag/eks-cluster-arn"]["Fn::Sub"]


def test_compose_builds_the_image_once_and_before_it_is_used():
    (builder,) = [name for name, service in SERVICES.items() if "build" in service]

    def follows_builder(name):
        return name == builder or any(map(follows_builder, SERVICES[name].get("depends_on", [])))

    assert all(follows_builder(name) for name in SERVICES if SERVICES[name]["image"] == "opal")


def test_composes_prefect_is_set_up_like_our_own():
    server = SERVICES["prefect"]
    for client in ("setup", "worker"):
        login = SERVICES[client]["environment"]["PREFECT_API_AUTH_STRING"]
        assert prefect_server_settings(4200, login).items() <= server["environment"].items()
    assert f"prefect:{server['environment']['PREFECT_HOME']}" in server["volumes"]


def test_compose_requires_every_setting_of_the_example_and_no_other():
    example = re.findall(r"^(\w+)=", (ROOT / "infra" / ".env.example").read_text(), re.M)
    assert set(example) == set(re.findall(r"\$\{(\w+)", COMPOSE))
    assert set(example) == set(re.findall(r"\$\{(\w+):\?", COMPOSE))


def test_compose_listens_on_loopback_and_holds_no_secret():
    assert {"prefect", "mlflow", "postgres", "s3", "worker"} <= SERVICES.keys()
    secret = ("PASSWORD", "KEY", "DATABASE", "STORE_URI", "AUTH")
    for service_name, service in SERVICES.items():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        for name, value in service["environment"].items():
            is_user_name = (name, value) == ("AWS_ACCESS_KEY_ID", service_name)
            if any(word in name for word in secret) and not is_user_name:
                assert "${" in value
    users = [
        line
        for line in (ROOT / "infra" / "Dockerfile").read_text().splitlines()
        if line.startswith("USER")
    ]
    assert users == ["USER 10001"]
