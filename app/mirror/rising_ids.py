"""Version 7 UUIDs. An index on them grows at one end, which is quicker and fills its pages."""

import os
import time


def rising_ids(count: int) -> list[bytes]:
    head = bytearray((time.time_ns() // 1_000_000).to_bytes(6) + os.urandom(7))
    head[6] = 0x70 | head[6] & 0x0F
    head[8] = 0x80 | head[8] & 0x3F
    prefix = bytes(head)
    return [prefix + number.to_bytes(3) for number in range(count)]
