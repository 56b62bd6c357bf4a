# Runs inside LocalStack once it is ready, and makes the key that the examples use.
import boto3
from localstack import config

kms = boto3.client(
    "kms",
    endpoint_url=f"http://127.0.0.1:{config.GATEWAY_LISTEN[0].port}",
    region_name="us-east-1",
    aws_access_key_id="test",
    aws_secret_access_key="test",
)
key = kms.create_key(Description="polykms key orders")["KeyMetadata"]
kms.create_alias(AliasName="alias/orders", TargetKeyId=key["KeyId"])
