"""A store in a bucket of S3, or of any service that speaks its protocol, through s3fs.

s3fs and botocore find the credentials, read the AWS_* settings and the profiles, and retry. This
adds what a long run needs of them: patience with a server that has gone away, the writer's lease,
and errors that hold no secret.
"""

import errno
import logging
import os
import re
import ssl
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from functools import lru_cache, partial
from typing import Any, TypeVar

from covsel_dist.core.errors import CovselError
from covsel_dist.store.storage import Storage

_AT_ONCE = 16  # requests
_BUCKET = re.compile(r"[A-Za-z0-9][\w.-]{1,254}", re.ASCII)
_REFUSALS = {
    "AccessDenied": "access was denied",
    "ExpiredToken": "the credentials have expired",
    "InvalidAccessKeyId": "the server does not know the key in AWS_ACCESS_KEY_ID",
    "NoSuchBucket": "there is no such bucket",
    "SignatureDoesNotMatch": "the secret key is wrong; see AWS_SECRET_ACCESS_KEY",
}
# Answers that ask for another try, although their status may be below 500.
_TRY_AGAIN = re.compile(
    "RequestTimeout|SlowDown|Throttl|LimitExceeded|PriorRequestNotComplete|OperationAborted"
)
_CALL_SECONDS = 300  # the libraries have no limit for an upload that stalls
_CHECK_SECONDS = 5.0  # for which a check of the lease covers the library's own retries

# When the lease was last checked for the write in hand. It follows a call into s3fs's thread.
_lease_checked: ContextVar[float | None] = ContextVar("lease_checked", default=None)

T = TypeVar("T")


class Bucket(Storage):
    """The objects under a URL such as s3://bucket/study.zarr."""

    def __init__(self, url: str) -> None:
        self._bucket, _, prefix = re.sub(r"(?i)^\s*s3:/+", "", url).partition("/")
        self._prefix = "".join(f"{name}/" for name in prefix.split("/") if name)
        if "@" in self._bucket or ":" in self._bucket or re.search(r"\?[\w-]+=", prefix):
            raise CovselError(
                "An s3:// URL names only a bucket and a path. The server and the credentials come "
                "from AWS_ENDPOINT_URL, AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
            )
        if not _BUCKET.fullmatch(self._bucket) or {".", ".."} & set(prefix.split("/")):
            raise CovselError("A store on S3 is given as s3://BUCKET/PATH, without . or .. in it.")
        settings = sorted(item for item in os.environ.items() if item[0].startswith("AWS_"))
        self._files = _file_system(os.getpid(), tuple(settings))
        self._reached = self._away = False

    def __str__(self) -> str:
        return self.address

    @property
    def address(self) -> str:
        return f"s3://{self._bucket}/{self._prefix}".rstrip("/")

    def exists(self) -> bool:
        return bool(self._list(self._prefix, MaxKeys=1).get("Contents"))

    def names(self, folder: str = "") -> list[str]:
        prefix = f"{self._prefix}{folder}/" if folder else self._prefix
        keys: list[str] = []
        more: dict[str, str] = {}
        while True:
            page = self._list(prefix, Delimiter="/", **more)
            keys += [x["Key"] for x in page.get("Contents", ())]
            keys += [x["Prefix"] for x in page.get("CommonPrefixes", ())]
            if not page.get("IsTruncated"):
                return [name for key in keys if (name := key.removeprefix(prefix).rstrip("/"))]
            more = {"ContinuationToken": page["NextContinuationToken"]}

    def read(self, keys: Sequence[str]) -> list[bytes | None]:
        return _each(lambda key: self._call(self._files.cat_file, f"{self}/{key}"), keys)

    def write(self, files: Mapping[str, bytes | None], *, durable: bool = False) -> None:
        def change(key: str) -> None:
            if (content := files[key]) is None:
                self._call(self._files.rm_file, f"{self}/{key}", writes=True)
            else:
                self._call(self._files.pipe_file, f"{self}/{key}", content, writes=True)

        _each(change, files)

    def remove(self, folder: str) -> None:
        self.write({f"{folder}/{name}": None for name in self.names(folder)})

    def _list(self, prefix: str, **options: Any) -> dict[str, Any]:
        # Not `ls`, which goes on to list the whole parent folder whenever it finds nothing.
        call = partial(self._files.call_s3, Bucket=self._bucket, Prefix=prefix, **options)
        return self._call(call, "list_objects_v2") or {}

    def _call(self, action: Callable[..., Any], *arguments: Any, writes: bool = False) -> Any:
        """A server that has answered before, and has gone away, is waited for."""
        began, pause = time.monotonic(), 0.25
        while True:
            try:
                guard = self.guard if writes else None
                if guard:
                    guard()
                _lease_checked.set(time.time() if guard else None)
                answer = _with_plain_errors(action, *arguments)
            except ConnectionError as error:
                if not self._reached or time.monotonic() - began >= self.patience:
                    raise
                if not self._away:
                    self._away = True
                    waiting = f"Trying for {self.patience:.0f} s."
                    self.warn(f"{self} is out of reach: {error.strerror}. {waiting}")
                time.sleep(pause := min(2 * pause, 5.0))
            else:
                self._reached, self._away = True, False
                return answer


def _each(action: Callable[[str], T], keys: Iterable[str]) -> list[T]:
    """Several at once. s3fs's own calls on many paths would take a * or [ in one for a glob."""
    if len(keys := list(keys)) < 2:
        return list(map(action, keys))
    pool = ThreadPoolExecutor(_AT_ONCE)
    try:
        return list(pool.map(action, keys))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _before_each_attempt(request: Any, **_: Any) -> None:
    # aiohttp would wait without end for a "100 Continue", which some proxies never send.
    request.headers.pop("Expect", None)
    # A write that is retried late might land on top of another run's results.
    if (checked := _lease_checked.get()) and abs(time.time() - checked) > _CHECK_SECONDS:
        raise TimeoutError


def _with_plain_errors(action: Callable[..., Any], *arguments: Any) -> Any:
    """The action's answer, or None if there is no such object.

    A failure that may pass is a `ConnectionError`, and any other is an `OSError`. The libraries'
    own messages may quote keys, signatures or a proxy's password, so neither their text nor their
    exceptions are passed on.
    """
    try:
        return action(*arguments, timeout=_CALL_SECONDS)
    except Exception as error:
        failure = _failure(error)
    if failure:
        raise failure
    return None


def _failure(error: BaseException) -> OSError | None:
    from aiohttp import ClientError as TransferError
    from botocore import exceptions, parsers

    answer = error
    while answer.__cause__ and isinstance(answer, OSError):  # s3fs has turned it into one
        answer = answer.__cause__
    if isinstance(answer, exceptions.ClientError):
        code = re.sub(r"\W", "", str(answer.response.get("Error", {}).get("Code")))[:40]
        status = answer.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
        if code == "NoSuchKey":
            return None
        passing = (status >= 500 and status != 501) or status in (408, 429)
        kind = ConnectionError if passing or _TRY_AGAIN.search(code) else OSError
        return kind(errno.EIO, _REFUSALS.get(code, f"the server answered {code}"))
    if isinstance(error, exceptions.SSLError) and isinstance(
        error.kwargs.get("error"), ssl.SSLCertVerificationError
    ):
        return OSError(errno.EIO, "the server's certificate is not trusted; see AWS_CA_BUNDLE")
    broken_off = (
        exceptions.ConnectionError,
        exceptions.HTTPClientError,
        exceptions.IncompleteReadError,
        exceptions.FlexibleChecksumError,
        parsers.ResponseParserError,
        TransferError,
        ConnectionError,
        TimeoutError,
    )
    if isinstance(error, broken_off):
        return ConnectionError(errno.EIO, "the server does not answer; see AWS_ENDPOINT_URL")
    if isinstance(error, exceptions.NoCredentialsError):
        advice = "Set AWS_PROFILE, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
        return OSError(errno.EACCES, f"there are no credentials. {advice}")
    if isinstance(error, RuntimeError) and "expired" in str(error):  # it has no class of its own
        return OSError(errno.EACCES, _REFUSALS["ExpiredToken"])
    return OSError(errno.EIO, f"the AWS_* settings cannot be used ({type(error).__name__})")


@lru_cache(maxsize=1)
def _file_system(process: int, settings: tuple[tuple[str, str], ...]) -> Any:
    """One for all the stores of a process, while its AWS_* variables stay as they are."""
    try:
        from s3fs import S3FileSystem
    except ImportError:
        raise CovselError(
            "A store on S3 needs the extra 's3'. In the clone, run: pip install '.[s3]'"
        ) from None
    # Without a handler, Python prints its warnings, with what a credential's provider said.
    logging.getLogger("aiobotocore").addHandler(logging.NullHandler())
    try:
        session, config = _session(dict(settings))
        files = S3FileSystem(
            session=session,
            config_kwargs=config | {"max_pool_connections": _AT_ONCE + 1, "read_timeout": 30},
            max_concurrency=1,  # or it asks for an object's size before it reads it
            use_listings_cache=False,
            skip_instance_cache=True,
        )
        files.retries = 1  # its own tries would multiply botocore's, which AWS_MAX_ATTEMPTS sets
        files.connect()
    except Exception as error:
        kind = type(error).__name__
    else:
        return files
    raise CovselError(
        f"The settings for S3 cannot be used ({kind}). Check AWS_ENDPOINT_URL, AWS_ACCESS_KEY_ID, "
        "AWS_SECRET_ACCESS_KEY and AWS_PROFILE."
    )


def _session(settings: Mapping[str, str]) -> tuple[Any, dict[str, Any]]:
    """The session, and the defaults of ours that the user's settings leave open."""
    from aiobotocore.session import AioSession

    session = AioSession()
    session.register("before-send.s3", _before_each_attempt)
    if region := settings.get("AWS_REGION"):  # Amazon's other tools read it, but botocore does not
        session.set_config_variable("region", region)
    # Off a cloud's own machines, its metadata address is a long wait, or a stranger.
    if settings.get("AWS_EC2_METADATA_DISABLED", "").lower() != "false":
        session.get_component("credential_provider").remove("iam-role")
    given = {name.removeprefix("AWS_").lower() for name in settings}
    given |= set(session.get_scoped_config())
    # Not every other service knows Amazon's checksums, and chunks have their own.
    elsewhere = given & {"endpoint_url", "endpoint_url_s3", "services"}
    checksums = {"request_checksum_calculation", "response_checksum_validation"} - given
    return session, dict.fromkeys(checksums if elsewhere else (), "when_required")
