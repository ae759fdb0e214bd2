"""NVRTC and the CUDA driver. A "cubin" is the source; g++ builds each kernel when it is first asked for."""

import ctypes
import functools
import json
import re
import sys
from pathlib import Path

from . import native, runtime
from .meter import MULTIPROCESSORS, THREAD_BYTES, Gap, meter

_programs, _modules, _functions = {}, {}, {}
_FMA = ["-mfma", "-ffp-contract=fast", "-fexpensive-optimizations"] * (" fma " in Path("/proc/cpuinfo").read_text())
_FLAGS = [*_FMA, "-fpermissive", "-fno-strict-aliasing", "-fvisibility=hidden", "-fno-gnu-unique", "-fwrapv"]
_CUPY_HEADERS = "".join(f"#include <cupy/{name}.cuh>\n" for name in ("complex", "carray", "atomics"))
#: The vector entries that each CG kernel reads or writes for one coordinate: always; with a box; with a limit.
_CG_ENTRIES = {"cg_measure": (2, 3, 0), "cg_update": (7, 2, 1), "cg_turn": (4, 0, 0), "cg_whole_step": (13, 5, 1)}
#: The places of their arguments that say whether there is a box, and a limit.
_BOXED, _LIMITED = 6, 9
cuda = None  # CuPy's driver module


@functools.cache
def _scheduler():
    library = ctypes.PyDLL(native.build((native.HERE / "scheduler.cpp").read_text(), []), ctypes.RTLD_GLOBAL)
    library.emu_launch.argtypes = [ctypes.c_void_p] * 2 + [ctypes.c_uint] * 8
    return library.emu_launch  # holds the GIL: there is one set of fibres


@functools.cache
def _header_flags(with_cupy):
    """Flags that bring in a precompiled header: the shim, and CuPy's own headers if the source uses them."""
    include = Path(sys.modules["cupy"].__file__).parent / "_core" / "include"
    folders = [include, *(include / "cupy" / "_cccl").iterdir(), "/usr/local/cuda/include"]
    flags = [*_FLAGS, *(f"-I{folder}" for folder in folders)]
    text = (native.HERE / "shim.h").read_text() + _CUPY_HEADERS * with_cupy
    header = native.cached(text, flags, sys.modules["cupy"].__version__).with_suffix(".h")
    header.touch()  # g++ takes the .gch beside it
    native.build(text, [*flags, "-x", "c++-header", "-c"], header.with_suffix(".h.gch"))
    return [*flags, "-include", str(header)]


def _entries_moved(source, name):
    """For a kernel of the solver, a function of its arguments. The first of those are the lengths of its loops."""
    if "FOR_EACH" not in source:
        return None
    if name == "cg_start":
        return lambda given: 6 * given(0)
    if name in _CG_ENTRIES:
        always, boxed, limited = _CG_ENTRIES[name]
        return lambda given: (always + boxed * given(_BOXED) + limited * given(_LIMITED)) * given(0)
    if not name.startswith(("fused_", "rows_")):
        raise Gap(f"the work of the looping kernel {name}")
    loops = source.partition(f"KERNEL {name}(")[2].split("FOR_EACH")[1:]
    counts = [len(set(re.findall(r"\b(?:in|out)\d+\[\w+\]", loop))) for loop in loops]
    return lambda given: sum(count * given(place) for place, count in enumerate(counts))


def _argument(arguments, place):
    return ctypes.c_size_t.from_address(ctypes.c_size_t.from_address(arguments + 8 * place).value).value


class Nvrtc:
    def getVersion():
        return (12, 9)

    def getSupportedArchs():
        return (75, 80, 90)

    def destroyProgram(program, programs=_programs):
        return programs.pop(program, None)

    def addNameExpression(program, name):
        return None

    def getLoweredName(program, name):
        return name

    def getProgramLog(program):
        return ""

    def getCUBIN(program):
        return json.dumps(_programs[program]).encode()

    getPTX = getCUBIN

    def createProgram(source, name, headers, include_names):
        _programs[handle := next(runtime.handles)] = [source]
        return handle

    def compileProgram(program, options):
        _programs[program].append([option for option in options if option.startswith("-D")])


class Driver:
    def moduleUnload(module):
        return None

    def ctxGetCurrent():
        return 1 + runtime.current.device

    def ctxGetDevice():
        return runtime.current.device

    def funcGetAttribute(attribute, function):
        return 1024 * (attribute == 0)

    def moduleLoadData(image):
        _modules[handle := next(runtime.handles)] = (*json.loads(image), runtime.current.device)
        return handle

    def moduleGetFunction(module, name):
        source, defines, device = _modules[module]
        flags = [*_header_flags("cupy/carray.cuh" in source), *defines]
        source = source.replace("static __shared__", "__shared__")
        if "partition" in name:  # CuPy's (arg)partition counts on a warp's lanes running in step
            source = re.sub(r"void (bitonic_sort_step|merge)\([^{]*\{", r"\g<0> EmuInStep in_step;", source)
        _scheduler()
        try:
            library = ctypes.PyDLL(native.build(f"{source}\nEMU_EXPORT({name})\n", flags))
        except (ChildProcessError, OSError) as error:
            raise Gap(f"g++ cannot build the kernel {name} (its fault, or the shim's):\n{error}") from None
        mask = ctypes.c_uint64.in_dll(library, "emu_pointers").value
        _functions[handle := next(runtime.handles)] = (
            name,
            device,
            ctypes.cast(library.emu_entry, ctypes.c_void_p),
            [place for place in range(64) if mask >> place & 1],
            bool(re.search(r"__(sync|shfl|any|all|ballot)", source)),
            "double" not in source,  # CuPy flushes float32 subnormals to 0, but x86 would flush float64's too
            _entries_moved(source, name),
        )
        return handle

    def launchKernel(function, gx, gy, gz, bx, by, bz, shared, stream, arguments, extra):
        name, device, entry, pointers, barriers, flush, entries_moved = _functions[function]
        if not (0 < bx * by * bz <= 1024 and 0 < gx < 2**31 and 0 < gy < 65536 and 0 < gz < 65536):
            raise cuda.CUDADriverError(1)
        if device != runtime.current.device:
            raise cuda.CUDADriverError(400)
        for place in pointers:
            pointer = _argument(arguments, place)
            runtime.require(pointer, bool(pointer))
        meter.kernels[name] += 1
        meter.streams.add(stream)
        if entries_moved is None:
            meter.charge(gx * gy * gz * bx * by * bz * THREAD_BYTES)
        else:
            entries = entries_moved(functools.partial(_argument, arguments))
            entries *= gx if name.startswith("rows_") else 1
            meter.charge(8 * entries * max(MULTIPROCESSORS / gx, 1))
        _scheduler()(entry, arguments, gx, gy, gz, bx, by, bz, barriers, flush)


def patch_nvrtc(module):
    native.replace(module, Nvrtc, keep={"check_status"})
    native.replace_c_table(module, type("Version", (), {"getVersion": Nvrtc.getVersion}))


def patch_driver(module):
    global cuda
    cuda = module
    native.replace(module, Driver, keep={"check_status", "get_build_version"})
    native.replace_c_table(module, Driver)
