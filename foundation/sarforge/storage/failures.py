"""Which storage failures are worth another try, and what the user is told of the others."""

import errno
import re

from sarforge.errors import NotFoundError, StorageError
from sarforge.storage.buckets import settings_for
from sarforge.storage.uris import Uri, is_remote, is_s3, redact

_PASSING_STATUSES = (408, 409, 429, 499)
_PASSING_CODES = ("RequestTimeout", "IncompleteBody", "BadDigest", "XAmzContentSHA256Mismatch")
# A role's credentials expire, and the services that renew them throttle and fail.
_RENEWAL_CODES = (
    "ExpiredToken",
    "ExpiredTokenException",
    "TokenRefreshRequired",
    "Throttling",
    "ThrottlingException",
    "RequestLimitExceeded",
    "IDPCommunicationError",
)
_RENEWAL_ERRORS = ("NoCredentialsError", "CredentialRetrievalError", "MetadataRetrievalError")


def cause_of(error: Exception) -> str:
    """The error's own words, without any secret in a URI that they quote."""
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return re.sub(r"\w+://[^\s'\"]+", lambda url: redact(url[0]), str(text))


def answer_behind(error: BaseException) -> tuple[int, str]:
    """The HTTP status and the S3 error code behind `error`; (0, "") if the store gave none."""
    for source in (error, error.__cause__):
        if isinstance(response := getattr(source, "response", None), dict):
            status = response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
            return status, response.get("Error", {}).get("Code", "")
    return getattr(error, "status", 0) or 0, ""


def is_credential_lapse(error: Exception) -> bool:
    """Whether new credentials may cure `error`, given that earlier ones worked."""
    return type(error).__name__ in _RENEWAL_ERRORS or answer_behind(error)[1] in _RENEWAL_CODES


def is_anonymous(uri: Uri = "") -> bool:
    """Whether S3 requests about `uri` go unsigned; by default, for any ordinary bucket."""
    return settings_for(uri).is_anonymous


def final_error(uri: Uri, error: Exception) -> StorageError | None:
    """The message for a failure that trying again cannot cure; None for any other."""
    name, kind = redact(uri), type(error).__name__
    status, code = answer_behind(error)
    if code == "NoSuchBucket":
        return StorageError(f"{name}: the bucket does not exist. Create it, or correct the name.")
    if isinstance(error, FileNotFoundError):
        return NotFoundError(f"{name}: no such file.")
    if not is_remote(uri):
        if not isinstance(error, OSError):
            raise error
        fix = " Free some space and run the command again." if error.errno == errno.ENOSPC else ""
        return StorageError(f"{name}: {cause_of(error)}.{fix}")
    is_denied = isinstance(error, PermissionError) or status in (401, 403)
    is_unsigned = is_denied and is_s3(uri) and is_anonymous(uri)
    may_charge = is_denied and is_s3(uri) and not settings_for(uri).get("AWS_REQUEST_PAYER")
    payer = " If the bucket is Requester Pays, set AWS_REQUEST_PAYER=requester." * may_charge
    if "Credential" in kind or kind == "ProfileNotFound" or is_unsigned:
        return StorageError(
            f"{name}: no usable S3 credentials. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, "
            f"or AWS_EC2_METADATA_DISABLED=false to use an instance role.{payer}"
        )
    if code in _RENEWAL_CODES:
        return StorageError(
            f"{name}: the S3 credentials have expired or cannot be renewed ({code})."
        )
    if is_denied:
        return StorageError(
            f"{name}: access denied ({cause_of(error)}). Check your credentials.{payer}"
        )
    if status == 501:
        return StorageError(
            f"{name}: the store does not implement this request ({code or cause_of(error)}). "
            "One that is written to needs conditional writes (If-None-Match)."
        )
    is_misuse = isinstance(error, ValueError | TypeError | NotImplementedError)
    if kind == "ParamValidationError" or is_misuse:
        return StorageError(f"{name}: not a usable location ({cause_of(error).splitlines()[0]}).")
    if 400 <= status < 500 and status not in _PASSING_STATUSES and code not in _PASSING_CODES:
        return StorageError(f"{name}: the store refused the request ({code or cause_of(error)}).")
    return None
