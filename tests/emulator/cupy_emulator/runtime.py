"""The CUDA runtime: devices, memory and copies. All work is done at once, so streams only have names."""

import bisect
import ctypes
import itertools
import os
import threading

from . import native
from .meter import meter

DEVICES = int(os.environ.get("CUPY_EMULATOR_DEVICES", 2))
CAPACITY = int(os.environ.get("CUPY_EMULATOR_BYTES", 8 << 30))
PINNED = -1  # the owner of page-locked host memory
_libc = ctypes.PyDLL(None)
_libc.aligned_alloc.restype, _libc.aligned_alloc.argtypes = ctypes.c_void_p, [ctypes.c_size_t] * 2
_libc.free.argtypes = [ctypes.c_void_p]
_starts, _blocks, _held = [], {}, dict.fromkeys(range(PINNED, DEVICES), 0)
_events, handles = {}, itertools.count(1000)
cuda = None  # CuPy's runtime module


class _Thread(threading.local):
    device = 0


current = _Thread()


def owner(pointer, size=1):
    """The device that holds these bytes, PINNED, or None for other memory."""
    place = bisect.bisect_right(_starts, pointer)
    if place:
        length, device = _blocks[start := _starts[place - 1]]
        if pointer + size <= start + length:
            return device


def require(pointer, size, device=None):
    if size and owner(pointer, size) != (current.device if device is None else device):
        raise cuda.CUDARuntimeError(700)  # illegal address


def _allocate(size, device):
    if device != PINNED and _held[device] + size > CAPACITY:
        raise cuda.CUDARuntimeError(2)
    if not size:
        return 0
    pointer = _libc.aligned_alloc(512, -(-size // 512) * 512)
    _blocks[pointer] = size, device
    bisect.insort(_starts, pointer)
    _held[device] += size
    return pointer


def _always(answer):
    return lambda *arguments: answer


def _new_handle(*arguments):
    return next(handles)


def _wait(*arguments):
    meter.wait()


class Runtime:
    _ensure_context = streamDestroy = streamWaitEvent = _always(None)
    driverGetVersion = runtimeGetVersion = _getLocalRuntimeVersion = _always(12090)

    def _getCUDAMajorVersion():
        return 12

    def getDeviceCount():
        return DEVICES

    def getDevice():
        return current.device

    deviceCanAccessPeer = streamIsCapturing = streamQuery = eventQuery = _always(0)
    streamCreate = streamCreateWithFlags = streamCreateWithPriority = _new_handle
    eventCreate = eventCreateWithFlags = _new_handle
    deviceSynchronize = streamSynchronize = eventSynchronize = _wait

    def eventRecord(event, stream):
        _events[event] = sum(meter.modelled().values())  # so a program that times the device finds the model's rates

    def eventDestroy(event, events=_events):
        return events.pop(event, None)

    def eventElapsedTime(start, end):
        return 1e3 * (_events[end] - _events[start])

    def memGetInfo():
        return (CAPACITY - _held[current.device], CAPACITY)

    def malloc(size):
        return _allocate(size, current.device)

    def setDevice(device):
        if not 0 <= device < DEVICES:
            raise cuda.CUDARuntimeError(101)
        current.device = device

    def getDeviceProperties(device):
        return {"name": b"Emulated device", "totalGlobalMem": CAPACITY, "major": 8, "minor": 0, "warpSize": 32}

    def deviceGetAttribute(attribute, device):
        # Threads a block, block and grid sides, shared bytes, warp size, multiprocessors, compute capability.
        known = {1: 1024, 2: 1024, 3: 1024, 4: 64, 5: 2**31 - 1, 6: 65535, 7: 65535, 8: 49152, 10: 32, 16: 108, 75: 8}
        return known.get(attribute, 0)

    def hostAlloc(size, flags):
        pointer = _allocate(size, PINNED)
        meter.peak_pinned = max(meter.peak_pinned, _held[PINNED])
        return pointer

    def free(pointer):
        if pointer:
            _starts.remove(pointer)
            size, device = _blocks.pop(pointer)
            _held[device] -= size
            _libc.free(pointer)

    freeHost = free

    def pointerGetMemoryType(pointer):
        return {None: 0, PINNED: 1}.get(owner(pointer), 2)

    def pointerGetAttributes(pointer):
        kind = Runtime.pointerGetMemoryType(pointer)
        return cuda.PointerAttributes(owner(pointer) if kind == 2 else -2, pointer, pointer * (kind == 1), kind)

    def memcpyAsync(target, source, size, kind, stream=0):
        to_device, from_device = (Runtime.pointerGetMemoryType(pointer) == 2 for pointer in (target, source))
        if size and kind not in (4, to_device + 2 * from_device):
            raise cuda.CUDARuntimeError(1)
        for pointer, on_device in ((target, to_device), (source, from_device)):
            require(pointer, size * on_device, owner(pointer))
        ctypes.memmove(target, source, size)
        meter.streams.add(stream)
        if to_device and from_device:
            meter.copies += 1
            meter.charge(2 * size)
        elif to_device:
            meter.uploads += 1
            meter.bytes_up += size
        else:
            meter.bytes_down += size

    def memcpy(target, source, size, kind):
        Runtime.memcpyAsync(target, source, size, kind)
        if Runtime.pointerGetMemoryType(target) != 2:
            meter.wait()

    def memsetAsync(pointer, value, size, stream=0):
        require(pointer, size, owner(pointer) or 0)
        ctypes.memset(pointer, value, size)
        meter.streams.add(stream)
        meter.copies += 1

    memset = memsetAsync


def patch(module):
    global cuda
    cuda = module
    native.replace(module, Runtime, keep={"check_status"})
    native.replace_c_table(module, Runtime)


def watch_pool(cupy):
    """CuPy's own pool still allocates. This notes its peak, and fills new arrays with NaN or -1."""
    pool, spoil = cupy.get_default_memory_pool(), meter.off_the_clock(ctypes.memset)

    def allocate(size):
        memory = pool.malloc(size)
        spoil(memory.ptr, 0xFF, size)
        meter.peak_used = max(meter.peak_used, pool.used_bytes())
        meter.peak_held = max(meter.peak_held, _held[current.device])
        return memory

    cupy.cuda.set_allocator(allocate)
