"""The S3 client of each bucket, from AWS's usual variables.

A variable whose name ends in `__BUCKET` is for that bucket alone. The bucket's name is in capitals,
with `_` for any other character than a letter or a digit.
"""

import os
import re
from functools import lru_cache
from typing import Any, NamedTuple

from sarforge.storage.uris import Uri

_ENDPOINTS = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL")
_REGIONS = ("AWS_REGION", "AWS_DEFAULT_REGION")
_NOT_SECRET = {
    *_ENDPOINTS,
    *_REGIONS,
    "AWS_CA_BUNDLE",
    "AWS_NO_SIGN_REQUEST",
    "AWS_REQUEST_CHECKSUM_CALCULATION",
    "AWS_REQUEST_PAYER",
    "FSSPEC_S3_REQUESTER_PAYS",
}
Variables = tuple[tuple[str, str], ...]


class BucketSettings(NamedTuple):
    """Buckets with equal settings share a client."""

    common: Variables
    own: Variables
    """Those that are set for this bucket, without their suffix."""

    def get(self, *names: str) -> str | None:
        """The first of these variables. The bucket's own count even if they are empty."""
        own, common = dict(self.own), dict(self.common)
        found = [own[name] for name in names if name in own]
        return next(iter(found or filter(None, map(common.get, names))), None)

    @property
    def is_anonymous(self) -> bool:
        """Whether requests go unsigned, for public buckets: if asked, or for lack of credentials.

        Where an instance role may answer, its silence is a fault and no lack of credentials.
        """
        own, common = dict(self.own), dict(self.common)
        has_own_identity = bool(own.get("AWS_ACCESS_KEY_ID") or own.get("AWS_PROFILE"))
        asked = (own if has_own_identity else common | own).get("AWS_NO_SIGN_REQUEST", "")
        if asked.lower() in ("yes", "true", "1"):
            return True
        may_have_role = common.get("AWS_EC2_METADATA_DISABLED", "").lower() != "true"
        if has_own_identity or common.get("AWS_ACCESS_KEY_ID") or may_have_role:
            return False
        from botocore.exceptions import BotoCoreError, ClientError
        from botocore.session import Session

        try:
            return Session().get_credentials() is None
        except (BotoCoreError, ClientError):
            return False  # the first request reports the cause


def bucket_of(uri: Uri) -> str:
    """The bucket, container or host of a remote URI."""
    return os.fspath(uri).partition("://")[2].partition("/")[0]


def settings_for(uri: Uri) -> BucketSettings:
    """What the environment now says about the bucket of `uri`."""
    suffix = re.sub(r"[^A-Z0-9]", "_", bucket_of(uri).upper())
    found = [(*n.partition("__"), os.environ[n]) for n in os.environ if n.startswith("AWS_")]
    return BucketSettings(
        tuple((name, value) for name, mark, _, value in found if not mark),
        tuple((name, value) for name, mark, bucket, value in found if mark and bucket == suffix),
    )


def public_variables() -> dict[str, str]:
    """The S3 settings in the environment that hold no credentials."""
    return {name: os.environ[name] for name in os.environ if name.partition("__")[0] in _NOT_SECRET}


@lru_cache(maxsize=16)
def client(pid: int, settings: BucketSettings) -> Any:
    """An s3fs filesystem. It keeps its credentials, and does not survive a fork."""
    import s3fs

    endpoint, own = settings.get(*_ENDPOINTS), dict(settings.own)
    config: dict[str, Any] = {
        "connect_timeout": 5,
        "read_timeout": 30,
        "retries": {"total_max_attempts": 1},
        "signature_version": "s3v4",
        "ignore_configured_endpoint_urls": True if endpoint == "" else None,
        # Many servers other than AWS do not know the trailing checksums that botocore sends.
        "request_checksum_calculation": settings.get("AWS_REQUEST_CHECKSUM_CALCULATION")
        or ("when_required" if endpoint else None),
    }
    # botocore finds the common variables by itself, and ranks them against its files.
    only_own = BucketSettings((), settings.own)
    connection = {"region_name": only_own.get(*_REGIONS), "verify": own.get("AWS_CA_BUNDLE")}
    identity = {
        "key": own.get("AWS_ACCESS_KEY_ID"),
        "secret": own.get("AWS_SECRET_ACCESS_KEY"),
        "token": own.get("AWS_SESSION_TOKEN"),
        "profile": own.get("AWS_PROFILE"),
    }
    payer = settings.get("AWS_REQUEST_PAYER")
    s3 = s3fs.S3FileSystem(
        endpoint_url=endpoint or None,
        use_listings_cache=False,
        skip_instance_cache=True,
        config_kwargs=_given(config),
        client_kwargs=_given(connection),
        anon=settings.is_anonymous,
        **_given(identity),
        **({} if payer is None else {"requester_pays": payer.lower() == "requester"}),
    )
    s3.retries = 1  # `storage.attempt` owns the retry policy
    return s3


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value}
