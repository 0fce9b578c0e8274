"""A Mosquitto on loopback, a client of it, and `seqcal watch` as a process."""

import getpass
import json
import os
import shutil
import socket
import subprocess
import sys
import threading
import time

from paho.mqtt.client import CallbackAPIVersion, Client

HOST = "127.0.0.1"
MOSQUITTO = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin:/usr/local/sbin")
LONG = 300  # seconds, which allow for compiling the kernels on a busy machine


def until(condition, timeout=LONG):
    """Return a function's first true result."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout} s in vain")
        time.sleep(0.02)
    return result


class Mosquitto:
    """A broker on a free port, which keeps its sessions in a folder."""

    def __init__(self, folder, settings=("allow_anonymous true", "persistence true")):
        with socket.create_server((HOST, 0)) as probe:
            self.port = probe.getsockname()[1]
        self.url = f"mqtt://{HOST}:{self.port}"
        self._config = folder / "mosquitto.conf"
        lines = [
            f"user {getpass.getuser()}",  # as root it would become a user who cannot read `folder`
            f"persistence_location {folder}{os.sep}",
            "max_queued_messages 20000",
            "set_tcp_nodelay true",
            f"listener {self.port} {HOST}",
            *settings,
        ]
        self._config.write_text("\n".join(lines) + "\n")

    def _listens(self):
        assert self._process.poll() is None, "Mosquitto did not start"
        with socket.socket() as probe:
            return probe.connect_ex((HOST, self.port)) == 0

    def start(self):
        self._process = subprocess.Popen([MOSQUITTO, "-c", self._config], stderr=subprocess.DEVNULL)
        until(self._listens)

    def stop(self):
        self._process.terminate()
        self._process.wait(LONG)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()


class Peer:
    """Plays the sensors, and listens to some topics in a lasting session.

    Attributes
    ----------
    heard
        Each topic's payloads, in order; unless `on_message` takes them.
    """

    def __init__(self, broker, topics=("seqcal/#",), on_message=None, prepare=None, name="peer"):
        self.heard = {}
        self._subscribed = threading.Event()
        client = self._client = Client(CallbackAPIVersion.VERSION2, name, clean_session=False)
        take = on_message or (lambda topic, text: self.heard.setdefault(topic, []).append(text))
        client.on_message = lambda _, __, message: take(message.topic, message.payload.decode())
        client.on_subscribe = lambda *_: self._subscribed.set()
        client.reconnect_delay_set(1, 1)
        if prepare:
            prepare(client)
        client.connect(HOST, broker.port)
        client.subscribe([(topic, 1) for topic in topics])
        client.loop_start()
        assert self._subscribed.wait(LONG)

    def publish(self, messages, retain=False):
        """Send pairs of a topic and a payload, and wait until the broker has them all."""
        until(self._client.is_connected)
        sent = [
            self._client.publish(topic, json.dumps(x) if isinstance(x, dict) else x, 1, retain)
            for topic, x in messages
        ]
        until(lambda: all(each.is_published() for each in sent))

    def last(self, topic):
        return self.heard.get(topic, [None])[-1]

    def objects(self, topic):
        return [json.loads(text) for text in self.heard.get(topic, [])]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()


class Watching(subprocess.Popen):
    """The command, run in a folder. What it prints goes to the file `log`."""

    def __init__(self, folder, *arguments, **options):
        self.log = folder / "watch.log"
        with self.log.open("ab") as log:
            command = [sys.executable, "-m", "seqcal", "watch", *arguments]
            super().__init__(command, cwd=folder, stdout=log, stderr=log, **options)

    def until(self, condition, timeout=LONG):
        """Wait for a condition, for as long as the command is alive."""

        def checked():
            assert self.poll() is None, self.log.read_text()
            return condition()

        return until(checked, timeout)

    def stop(self):
        """Send SIGTERM, and return the exit status."""
        self.terminate()
        return self.wait(LONG)

    def __exit__(self, *details):
        self.kill()
        super().__exit__(*details)
