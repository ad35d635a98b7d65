"""Amazon's rules and a network's faults, on a small S3 server of our own, on loopback."""

import datetime
import ipaddress
import os
import re
import socket
import ssl
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit

import pytest
from support.studies import covsel

from covsel_dist import CovselError
from covsel_dist.store import s3
from covsel_dist.store.writer import open_writer

pytest.importorskip("s3fs")
URL, SECRET = "s3://bucket/study.zarr", "a-secret-that-must-not-show"


class Requests(BaseHTTPRequestHandler):
    def answer(self):
        url, server = urlsplit(self.path), self.server
        key, query = unquote(url.path).removeprefix("/bucket/"), dict(parse_qsl(url.query))
        sent = self.rfile.read(int(self.headers["Content-Length"] or 0))
        server.requests.append((self.command, query, self.headers))
        status, body = 200, b""
        if self.command == "PUT" and server.refusals:
            status, body = self.error(*server.refusals.pop())
        elif self.command == "PUT":
            server.objects[key] = sent
        elif self.command == "DELETE":
            server.objects.pop(key, None)
        elif "list-type" in query:
            body = self.listing(query)
        elif (body := server.objects.get(key)) is None:
            status, body = self.error(404, "NoSuchKey")
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    do_GET = do_PUT = do_DELETE = answer

    def error(self, status, code):
        return status, f"<Error><Code>{code}</Code><Message>{SECRET}</Message></Error>".encode()

    def listing(self, query):
        """Two names to a page. A folder is listed as if it were an object."""
        below = re.compile(re.escape(query["prefix"]) + "[^/]*/?")
        keys = sorted({found[0] for found in map(below.match, self.server.objects) if found})
        end = int(query.get("continuation-token", 0)) + 2
        page = "".join(f"<Contents><Key>{key}</Key></Contents>" for key in keys[end - 2 : end])
        page += f"<IsTruncated>{str(end < len(keys)).lower()}</IsTruncated>"
        page += f"<NextContinuationToken>{end}</NextContinuationToken>"
        return f"<ListBucketResult>{page}</ListBucketResult>".encode()

    def log_message(self, *arguments):
        pass


class Server(ThreadingHTTPServer):
    tls, drops = None, 0

    def finish_request(self, connection, address):
        if self.drops:
            self.drops -= 1
            connection.recv(65536)
            connection.shutdown(socket.SHUT_WR)
        elif self.tls:
            with self.tls.wrap_socket(connection, server_side=True) as secured:
                super().finish_request(secured, address)
        else:
            super().finish_request(connection, address)

    def handle_error(self, *arguments):
        pass


@pytest.fixture
def server(monkeypatch, tmp_path):
    with Server(("127.0.0.1", 0), Requests) as server:
        server.objects, server.requests, server.refusals = {}, [], []
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            monkeypatch.delenv(name)
        for name, value in {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.server_port}",
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": str(tmp_path / "config"),
            "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "credentials"),
            "AWS_MAX_ATTEMPTS": "1",
            "no_proxy": "127.0.0.1",
        }.items():
            monkeypatch.setenv(name, value)
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield server
        server.shutdown()


def use_tls(server, monkeypatch, file):
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=test")
    now, hour = datetime.datetime.now(datetime.UTC), datetime.timedelta(hours=1)
    hosts = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - hour, now + hour)
    certificate = builder.add_extension(hosts, critical=False).sign(key, hashes.SHA256())
    pem, layout = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    private = key.private_bytes(pem, layout, serialization.NoEncryption())
    file.write_bytes(certificate.public_bytes(pem) + private)
    server.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    server.tls.load_cert_chain(file)
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"https://127.0.0.1:{server.server_port}")


def test_listings_come_in_pages_and_name_whole_folders(server):
    """A directory bucket takes no other prefix."""
    with open_writer(URL) as writer:
        writer.store.write({f"x/[{k}]*": b"" for k in range(5)})
        assert writer.store.names("x") == [f"[{k}]*" for k in range(5)]
        assert writer.store.read(["x/[1]*", "x/1"]) == [b"", None]
    prefixes = {query["prefix"] for _, query, _ in server.requests if query}
    assert prefixes == {"study.zarr/", "study.zarr/status/", "study.zarr/x/"}


@pytest.mark.parametrize("answer", [(503, "SlowDown"), (400, "RequestTimeout"), (429, "Busy")])
def test_an_answer_that_passes_is_waited_out_even_for_the_lease(server, answer):
    server.refusals, said = [answer], []
    with open_writer(URL, said.append):
        assert len(server.objects) == 1
    assert said == [f"{URL} is out of reach: the server answered {answer[1]}. Trying for 600 s."]


def test_a_refusal_is_final_and_the_servers_words_are_not_repeated(server):
    server.refusals = [(403, "AccessDenied")] * 2
    with pytest.raises(OSError, match="access was denied") as refusal:
        s3.Bucket(URL).write({"a": b"1"})
    assert (len(server.requests), refusal.value.__context__) == (1, None)


def test_a_dropped_handshake_is_waited_out_but_not_a_strangers_certificate(
    server, monkeypatch, tmp_path
):
    use_tls(server, monkeypatch, tmp_path / "own.pem")
    with pytest.raises(OSError, match="certificate is not trusted"):
        s3.Bucket(URL).exists()
    monkeypatch.setenv("AWS_CA_BUNDLE", str(tmp_path / "own.pem"))
    store = s3.Bucket(URL)
    assert not store.exists()
    server.drops = 1
    store.write({"a": b"1"})
    assert (server.drops, server.objects) == (0, {"study.zarr/a": b"1"})


def test_the_usual_variables_are_obeyed(server, monkeypatch):
    monkeypatch.setenv("AWS_REGION", "eu-south-1")
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "2")
    monkeypatch.setenv("AWS_REQUEST_CHECKSUM_CALCULATION", "when_supported")
    server.refusals = [(503, "SlowDown")] * 3
    with pytest.raises(ConnectionError):
        s3.Bucket(URL).write({"a": b"1"})
    (_, _, headers), _ = server.requests
    assert "/eu-south-1/s3/" in headers["Authorization"]
    assert any(name.lower().startswith("x-amz-checksum-") for name in headers)


def test_a_profile_gives_the_keys_and_the_region(server, monkeypatch, tmp_path):
    keys = "aws_access_key_id = of-the-lab\naws_secret_access_key = dummy"
    (tmp_path / "config").write_text(f"[profile lab]\nregion = eu-north-1\n{keys}")
    monkeypatch.setenv("AWS_PROFILE", "lab")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    s3.Bucket(URL).write({"a": b"1"})
    ((_, _, headers),) = server.requests
    assert "Credential=of-the-lab/" in headers["Authorization"]
    assert "/eu-north-1/" in headers["Authorization"]
    assert not any("checksum" in name.lower() for name in headers)


def test_the_librarys_retry_does_not_outlast_the_lease(server, monkeypatch):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "5")
    store, checks = s3.Bucket(URL), []
    store.exists()

    def guard():
        checks.append(1)
        if len(checks) > 1:
            raise CovselError("The lease is lost.")

    class Slow(list):
        def pop(self):
            monkeypatch.setattr(s3, "_CHECK_SECONDS", 0)
            return super().pop()

    store.guard, server.refusals = guard, Slow([(503, "SlowDown")])
    with pytest.raises(CovselError, match="lease is lost"):
        store.write({"a": b"1"})
    assert not server.objects


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (
            {"AWS_SESSION_TOKEN": SECRET, "AWS_CREDENTIAL_EXPIRATION": "2001-01-01T00:00:00Z"},
            "the credentials have expired",
        ),
        ({"AWS_PROFILE": "absent"}, "ProfileNotFound"),
        ({}, "There is no store at"),
    ],
)
def test_the_command_says_one_line_without_a_secret(server, changes, cause):
    done = covsel("status", URL, env=changes)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1
    assert cause in line
    assert SECRET not in line
