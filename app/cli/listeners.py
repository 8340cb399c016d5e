"""Listening sockets, opened before the processes that serve them."""

import errno
import socket

from app.core.errors import Misconfigured


def listen(host: str, port: int) -> socket.socket:
    """Port 0 takes any free one."""
    host = host.strip("[]")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, dualstack_ipv6=host == "::")
    except (OSError, TypeError, ValueError) as problem:
        if getattr(problem, "errno", None) == errno.EADDRINUSE:
            message = (
                f"Port {port} is in use. Stop what is using it, or choose another with --port."
            )
        else:
            reason = str(getattr(problem, "strerror", None) or problem).partition(" (while")[0]
            message = f"Cannot listen on {host}, port {port}: {reason}."
        raise Misconfigured(message) from None


def browser_address(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
