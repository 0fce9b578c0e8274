"""Where a broker is, how to be let in, and the topics that a building is published under."""

import os
import re
import ssl
import unicodedata
from hashlib import sha256
from pathlib import Path
from typing import Self
from urllib.parse import quote, unquote, urlsplit

from attrs import field, frozen

from seqcal.util.errors import InputError

PASSWORD_VARIABLE = "SEQCAL_MQTT_PASSWORD"
_PORTS = {"mqtt": 1883, "mqtts": 8883}
_FORM = "mqtt://HOST:PORT, or mqtts://USER@HOST:PORT with TLS and a user"

ONLINE = "online"
OFFLINE = "offline"
_LONGEST_LEVEL = 200  # characters
_LONGEST_SLUG = 60
_DIGEST_LENGTH = 8


def _password(file: Path | None) -> bytes | None:
    if file is None:
        return os.fsencode(os.environ.get(PASSWORD_VARIABLE, "")) or None
    try:
        text = file.read_bytes()
    except OSError as error:
        # The name is left out, in case the password itself was given in its place.
        raise InputError(f"the --password-file cannot be read: {error.strerror}") from None
    return text.removeprefix(b"\xef\xbb\xbf").rstrip(b"\r\n")


def _verifying(authority: Path | None) -> ssl.SSLContext:
    """Return settings that check the broker's certificate and its name."""
    try:
        return ssl.create_default_context(cafile=authority)
    except ssl.SSLError:
        raise InputError(f"{authority} holds no certificate in PEM form") from None
    except OSError as error:
        raise InputError(f"{authority} cannot be read: {error.strerror}") from None


@frozen(kw_only=True)
class BrokerAddress:
    """A broker, with the credentials for it. `version` is that of MQTT: "5" or "3.1.1"."""

    host: str
    port: int
    user: str | None = None
    password: bytes | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None
    version: str = "5"

    @classmethod
    def of(
        cls,
        url: str,
        password_file: Path | None = None,
        ca_file: Path | None = None,
        version: str = "5",
    ) -> Self:
        """Read the flags. No error repeats the address, which may hold a password."""
        if ":" in url.partition("://")[2].rpartition("@")[0]:
            raise InputError(
                "a password in --mqtt shows in the process list. Put it in "
                f"{PASSWORD_VARIABLE}, or in a file that --password-file names."
            )
        try:
            parts = urlsplit(url)
            port = parts.port or _PORTS[parts.scheme]
            host = (parts.hostname or "").encode("idna").decode()
        except (ValueError, KeyError):
            raise InputError(f"--mqtt must be {_FORM}") from None
        if parts.scheme not in _PORTS or not host or parts.path.strip("/") or parts.query:
            raise InputError(f"--mqtt must be {_FORM}")
        if ca_file is not None and parts.scheme != "mqtts":
            raise InputError("--ca-file is for TLS, so the address must start with mqtts://")
        user = unquote(parts.username) if parts.username else None
        password = _password(password_file)
        if password is not None and user is None:
            raise InputError(f"a password needs its user, as in --mqtt {parts.scheme}://USER@HOST")
        tls = _verifying(ca_file) if parts.scheme == "mqtts" else None
        return cls(host=host, port=port, user=user, password=password, tls=tls, version=version)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def _digest(*names: str) -> str:
    return sha256(ascii(names).encode()).hexdigest()[:_DIGEST_LENGTH]


def level(name: str) -> str:
    """Make one level of a topic from a name. Different names give different levels.

    Separators, wildcards, and what brokers refuse are written as in a URL: `a/b` is `a%2Fb`.
    """
    escaped = "".join(
        mark if mark.isprintable() and mark not in "/+#%" else quote(mark, "", errors="replace")
        for mark in name
    )
    if 0 < len(escaped) <= _LONGEST_LEVEL:
        return escaped
    return f"{escaped[:_LONGEST_LEVEL]}%-{_digest(name)}"


def identifier(*names: str) -> str:
    """Make a unique name of ASCII letters, digits and underscores."""
    plain = unicodedata.normalize("NFKD", " ".join(names)).encode("ascii", "ignore").decode()
    slug = "_".join(re.findall("[a-z0-9]+", plain.lower()))[:_LONGEST_SLUG]
    return "_".join(filter(None, ["seqcal", slug, _digest(*names)]))


@frozen
class Topics:
    """Those of the building of this name."""

    building: str

    @property
    def _root(self) -> str:
        return f"seqcal/{level(self.building)}"

    @property
    def status(self) -> str:
        return f"{self._root}/status"

    @property
    def counts(self) -> str:
        return f"{self._root}/counts"

    def state(self, zone: str) -> str:
        return f"{self._root}/{level(zone)}/state"

    def availability(self, zone: str) -> str:
        return f"{self._root}/{level(zone)}/availability"
