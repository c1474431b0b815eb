"""A TCP relay on loopback whose open connections can go silent, as they do when a host fails over."""

import contextlib
import socket
import threading


class Relay:
    def __init__(self, port):
        self._target = ("127.0.0.1", port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._sockets = []
        self._gates = []

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.deliver()
        for sock in [self._listener, *self._sockets]:
            with contextlib.suppress(OSError):
                sock.shutdown(socket.SHUT_RDWR)
            sock.close()

    def silence(self):
        """Holds back all that is sent on the connections that are open now. Later ones work."""
        for gate in self._gates:
            gate.clear()

    def deliver(self):
        """Passes on what was held back."""
        for gate in self._gates:
            gate.set()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                far, gate = socket.create_connection(self._target), threading.Event()
                gate.set()
                self._sockets += [near, far]
                self._gates.append(gate)
                for source, sink in [(near, far), (far, near)]:
                    threading.Thread(target=_copy, args=(source, sink, gate), daemon=True).start()


def _copy(source, sink, gate):
    with contextlib.suppress(OSError):
        while data := source.recv(65536):
            gate.wait()
            sink.sendall(data)
