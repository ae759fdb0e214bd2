"""What the emulated devices were asked to do."""

import sys
import time
from collections import Counter

#: The model's data-centre GPU: bytes a second in its memory and over its link, and float64 operations a second.
MEMORY, LINK, ARITHMETIC = 1e12, 12e9, 5e12
#: Seconds for a launch or a copy, for a library call, and for a wait, with the interpreter's share.
LAUNCH, CALL, WAIT = 25e-6, 60e-6, 25e-6
#: Shorter pauses between two calls on the device are that share, which emulation inflates. They are not measured.
LEAST_HOST_WORK = 5e-4
#: What a thread of one of CuPy's kernels is taken to move. The solver's own kernels loop, and are charged for that.
THREAD_BYTES = 48
#: Each can run a block, and has its share of the memory's speed.
MULTIPROCESSORS = 108


class Gap(Exception):
    """The emulator lacks something. It is also printed, in case the program under test swallows it."""

    def __init__(self, what):
        super().__init__(what)
        meter.gaps.append(what)
        print(f"cupy_emulator GAP: {what}", file=sys.stderr)


class Meter:
    def __init__(self):
        self.gaps, self._depth = [], 0
        self.reset()

    def reset(self):
        self.kernels, self.calls = Counter(), Counter()  # launches and library calls, by name
        self.streams = set()  # those that were given any work; 0 is the default one
        self.waits = self.uploads = self.bytes_up = self.bytes_down = self.copies = 0
        self.peak_used = self.peak_held = self.peak_pinned = 0
        self.work = self._host = 0.0  # modelled seconds on the device; measured ones between calls on it
        self._left = time.process_time()
        self.on_wait = None  # a function, called at each wait: lets a test see who is waiting

    def charge(self, size, operations=0):
        """Device work that moves `size` bytes. The slower of memory and arithmetic sets its time."""
        self.work += max(size / MEMORY, operations / ARITHMETIC)

    def off_the_clock(self, function):
        """`function`, with its time left out of the host's."""

        def wrapped(*arguments, **keywords):
            if not self._depth and (pause := clock() - self._left) > LEAST_HOST_WORK:
                self._host += pause
            self._depth += 1
            try:
                return function(*arguments, **keywords)
            finally:
                self._depth -= 1
                self._left = clock()

        clock = time.process_time
        return wrapped

    def model(self):
        """Seconds since `reset` on the model's GPU, with no overlap. Only `host` is measured, for one thread."""
        return {"host": self._host + time.process_time() - self._left, **self.modelled()}

    def modelled(self):
        launches = self.launches + self.copies + self.uploads
        return {
            "latency": LAUNCH * launches + CALL * self.library_calls + WAIT * self.waits,
            "device": self.work,
            "link": (self.bytes_up + self.bytes_down) / LINK,
        }

    def wait(self):
        self.waits += 1
        if self.on_wait:
            self.on_wait()

    @property
    def launches(self):
        return self.kernels.total()

    @property
    def library_calls(self):
        return self.calls.total()


meter = Meter()
