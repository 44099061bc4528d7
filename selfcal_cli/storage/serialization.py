"""Values as bytes whose arrays can be used where they lie, without a copy.

The layout is a count, that many sizes, and then that many blocks, each starting on a multiple of
ALIGNMENT. The first block is a pickle, and the others are the arrays that it refers to. So a step
that maps a file reads only the arrays, and the parts of them, that it uses.
"""

import io
import pickle
import struct
from typing import Any

import numpy as np

Buffer = bytes | memoryview
ALIGNMENT = 64  # bytes


class _ArrayPickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """NumPy would put a strided array inside the pickle, and every load would copy it."""
        if type(value) is np.ndarray and not value.flags.forc:
            return value.copy().__reduce_ex__(5)
        return NotImplemented


def serialize(value: Any) -> list[Buffer]:
    """The buffers to write one after another. Contiguous arrays are not copied."""
    stream = io.BytesIO()
    arrays: list[pickle.PickleBuffer] = []
    _ArrayPickler(stream, protocol=5, buffer_callback=arrays.append).dump(value)
    blocks: list[Buffer] = [stream.getvalue(), *(array.raw() for array in arrays)]
    sizes = [len(block) for block in blocks]
    header = struct.pack(f"<{1 + len(sizes)}Q", len(sizes), *sizes)
    buffers: list[Buffer] = []
    for block in (header, *blocks):
        buffers += [block, bytes(_padding(len(block)))]
    return buffers


def serialized_size(value: Any) -> int:
    return sum(len(buffer) for buffer in serialize(value))


def deserialize(data: memoryview) -> Any:
    """The value, whose arrays are views of `data`."""
    (count,) = struct.unpack_from("<Q", data)
    sizes = struct.unpack_from(f"<{count}Q", data, 8)
    blocks = []
    end = 8 * (1 + count)
    for size in sizes:
        start = end + _padding(end)
        end = start + size
        blocks.append(data[start:end])
    return pickle.loads(blocks[0], buffers=blocks[1:])


def _padding(size: int) -> int:
    return -size % ALIGNMENT
