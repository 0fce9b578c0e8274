"""A connection to an MQTT broker that mends itself, and is a feed of its messages.

Paho's thread keeps the connection alive and notes when each message arrives, also while a window
is being estimated. It runs the methods named `_on_...`.
"""

import ssl
import sys
import threading
import time
from collections.abc import Collection
from queue import SimpleQueue
from typing import Any

from paho.mqtt.client import Client, MQTTMessage, MQTTv5, MQTTv311
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from seqcal.app.watch.address import OFFLINE, PASSWORD_VARIABLE, BrokerAddress, Topics, identifier
from seqcal.app.watch.feed import LARGEST_MESSAGE, Batch, Message, drain
from seqcal.app.watch.pivot import PATIENCE
from seqcal.app.watch.tally import logger
from seqcal.util.errors import InputError
from seqcal.util.text import listed
from seqcal.util.times import DAY, MINUTE

_AT_LEAST_ONCE = 1  # quality of service
_KEEPALIVE = 60  # seconds
_LONGEST_PAUSE = 15  # seconds between attempts to connect
_SESSION_LIFE = int(7 * DAY)  # for which the broker keeps messages while the service is down
_MOST_QUEUED = 10_000  # messages that have arrived, and wait for the disk
_DOUBT_TOPICS_AFTER = 5 * MINUTE  # a misspelt topic gives no error, only silence
_FAREWELL = 3.0  # seconds
_REFUSED_LOGIN = ("Not authorized", "Bad user name or password")


class BrokerLink:
    """Subscribes to some topics in a lasting session, and publishes.

    Attributes
    ----------
    connection
        Counts the times that the broker has been reached.
    ready
        Whether it is connected and subscribed.
    forgotten
        Whether the broker had no session at the last connection, and so maybe nothing retained.
    """

    def __init__(self, address: BrokerAddress, topics: Topics, wanted: Collection[str]) -> None:
        self.connection = 0
        self.ready = False
        self.forgotten = False
        self._address = address
        self._status = topics.status
        self._wanted = set(wanted)
        self._unheard = set(wanted)
        self._queue: SimpleQueue[tuple[int, Message]] = SimpleQueue()
        self._unacknowledged: list[tuple[int, Message]] = []
        self._ready_at = 0.0
        self._failure: str | None = None
        self._last_complaint = ""
        self._closing = False
        self._closed = threading.Event()
        # Each of these is written by one thread only.
        self._published = 0
        self._confirmed = 0
        self._overflow = 0
        self._overflow_told = 0
        self._client = self._new_client(identifier(topics.building))

    def _new_client(self, name: str) -> Client:
        address = self._address
        is_old = address.version != "5"
        client = Client(
            CallbackAPIVersion.VERSION2,
            name,
            clean_session=False if is_old else None,
            protocol=MQTTv311 if is_old else MQTTv5,
            manual_ack=True,
        )
        if address.user is not None:
            client.username_pw_set(address.user, address.password)  # type: ignore[arg-type]
        if address.tls is not None:
            client.tls_set_context(address.tls)
        client.will_set(self._status, OFFLINE, _AT_LEAST_ONCE, retain=True)
        client.reconnect_delay_set(1, _LONGEST_PAUSE)
        client.on_connect = self._on_connect
        client.on_connect_fail = self._on_connect_fail
        client.on_subscribe = self._on_subscribe
        client.on_message = self._on_message
        client.on_publish = self._on_publish
        client.on_disconnect = self._on_disconnect
        return client

    def open(self) -> None:
        """Begin to connect, and keep trying."""
        address = self._address
        session: dict[str, Any] = {}
        if address.version == "5":
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.SessionExpiryInterval = _SESSION_LIFE
            # Else the broker holds back all but a few messages during a long window, which
            # falsifies their times of arrival and may overrun its queue.
            properties.ReceiveMaximum = _MOST_QUEUED
            session = {"clean_start": False, "properties": properties}
        self._client.connect_async(address.host, address.port, _KEEPALIVE, **session)
        self._client.loop_start()

    def close(self) -> None:
        """Say `offline`, and leave. If that is not confirmed, the broker says it as our will."""
        self._closing = True
        if self.ready:
            self.publish(self._status, OFFLINE)
            deadline = time.monotonic() + _FAREWELL
            while self.ready and not self.idle and time.monotonic() < deadline:
                time.sleep(0.01)
        if self.idle or not self.ready:
            was_ready = self.ready
            self._client.disconnect()
            self._closed.wait(_FAREWELL if was_ready else 0)

    def check(self) -> None:
        """Raise if trying again cannot help."""
        if self._failure is not None:
            raise InputError(self._failure)

    @property
    def idle(self) -> bool:
        """Whether the broker is there, and has confirmed all that was published."""
        return self.ready and self._confirmed >= self._published

    def publish(self, topic: str, payload: str) -> None:
        """Publish a retained message. Paho repeats it until the broker confirms it."""
        self._published += 1
        self._client.publish(topic, payload, _AT_LEAST_ONCE, retain=True)

    def take(self) -> Batch:
        self.check()
        self._unacknowledged, now = drain(self._queue, lambda item: item[1].arrived)
        overflow = self._overflow - self._overflow_told
        self._overflow_told += overflow
        # What the broker kept for us may still be on its way just after connecting.
        settled = self.ready and now - self._ready_at >= PATIENCE
        messages = [message for _, message in self._unacknowledged]
        self._unheard.difference_update(message.topic for message in messages)
        if settled and self._unheard and now - self._ready_at >= _DOUBT_TOPICS_AFTER:
            logger.warning("Nothing has arrived yet on %s.", listed(sorted(self._unheard)))
            self._unheard.clear()
        return Batch(now if settled else None, messages, overflow=overflow)

    def acknowledge(self) -> None:
        for connection, message in self._unacknowledged:
            # After a new connection its number may be another message's. It will come again.
            if message.packet and connection == self.connection:
                self._client.ack(message.packet, _AT_LEAST_ONCE)
        self._unacknowledged = []

    def _complain(self, text: str, lasting: bool = False) -> None:
        """Log a trouble once. A `lasting` one is an error, unless the broker has worked before."""
        if lasting and not self._ready_at:
            self._failure = text
        elif text != self._last_complaint and not self._closing and self._failure is None:
            logger.warning("%s%s", text[0].upper(), text[1:])
        self._last_complaint = text

    def _on_connect(self, client: Client, userdata: Any, flags: Any, reason: Any, *_: Any) -> None:
        if reason.is_failure:
            text = f"the broker at {self._address} refuses the connection: {reason}."
            if str(reason) in _REFUSED_LOGIN:
                remedy = f"Check the user in --mqtt, and {PASSWORD_VARIABLE} or --password-file."
                self._complain(f"{text} {remedy}", lasting=True)
            elif str(reason) == "Unsupported protocol version":
                self._complain(f"{text} Try another --mqtt-version.", lasting=True)
            else:
                self._complain(text)
            return
        self.forgotten = not flags.session_present
        self.connection += 1
        if self._wanted:
            client.subscribe([(topic, _AT_LEAST_ONCE) for topic in sorted(self._wanted)])
        else:
            self._become_ready()

    def _on_subscribe(self, client: Client, userdata: Any, mid: int, reasons: Any, *_: Any) -> None:
        answers = zip(sorted(self._wanted), reasons, strict=False)
        if refused := [topic for topic, reason in answers if reason.is_failure]:
            text = f"the broker at {self._address} does not let this user read {refused[0]}."
            self._complain(text, lasting=True)
        if self._failure is None:
            self._become_ready()

    def _become_ready(self) -> None:
        logger.info("Connected to the broker at %s.", self._address)
        self._last_complaint = ""
        self._ready_at = time.time()
        self.ready = True

    def _on_connect_fail(self, *_: Any) -> None:
        error = sys.exception()  # Paho calls this while it handles the error, but does not pass it
        if isinstance(error, ssl.SSLCertVerificationError):
            self._complain(
                f"the certificate of {self._address} cannot be trusted: {error.verify_message}. "
                "Use the host name that it bears, and name a private authority with --ca-file.",
                lasting=True,
            )
        else:
            cause = getattr(error, "strerror", None) or error
            self._complain(f"cannot reach the broker at {self._address}: {cause}. Trying again.")

    def _on_disconnect(self, *_: Any) -> None:
        if self.ready:
            self.ready = False
            self._complain(f"lost the broker at {self._address}. Trying again.")
        elif not self._last_complaint:
            self._complain(
                f"the broker at {self._address} hung up. Check the port, whether it needs "
                "mqtts://, and --mqtt-version. Trying again."
            )
        if self._closing:
            self._closed.set()

    def _on_message(self, client: Client, userdata: Any, packet: MQTTMessage) -> None:
        if packet.topic not in self._wanted:  # the session is from an earlier building file
            client.unsubscribe(packet.topic)
        # The broker itself limits the messages that wait for an acknowledgement.
        if not packet.qos and self._queue.qsize() >= _MOST_QUEUED:
            self._overflow += 1
            return
        payload = bytes(packet.payload) if len(packet.payload) <= LARGEST_MESSAGE else None
        number = packet.mid if packet.qos else 0
        message = Message(
            packet.topic, payload, time.time(), bool(packet.retain), number, bool(packet.dup)
        )
        self._queue.put((self.connection, message))

    def _on_publish(self, client: Client, userdata: Any, mid: int, reason: Any, *_: Any) -> None:
        self._confirmed += 1
        if reason.is_failure:
            self._complain(f"the broker refuses what is published: {reason}. Check its ACL.")
