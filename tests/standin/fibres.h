// Runs CUDA source on the CPU. A block's threads are fibres that switch at __syncthreads; blocks run in
// turn. So barriers and shared memory are exercised, but races between blocks are not.
#include <setjmp.h>
#include <ucontext.h>

#include <cstring>
#include <functional>
#include <utility>

#define __global__
#define __device__
#define __shared__ static
static struct { unsigned x; } threadIdx, blockIdx, gridDim;
static double __longlong_as_double(long long bits) { double value; memcpy(&value, &bits, 8); return value; }

namespace fibres {
const unsigned MOST = 1024, STACK = 1 << 15;
static jmp_buf scheduler, places[MOST];
static bool finished[MOST];
static unsigned made = 0;
static std::function<void()> body;

static void yield() { if (!_setjmp(places[threadIdx.x])) _longjmp(scheduler, 1); }
static void live() { for (;;) { yield(); body(); finished[threadIdx.x] = true; } }

// Nonzero if some threads ended while others waited at a barrier.
static int run(unsigned blocks, unsigned threads) {
    for (; made < threads; made++) {
        static ucontext_t context;
        getcontext(&context);
        context.uc_stack.ss_sp = new char[STACK];
        context.uc_stack.ss_size = STACK;
        makecontext(&context, live, 0);
        threadIdx.x = made;
        if (!_setjmp(scheduler)) setcontext(&context);
    }
    gridDim.x = blocks;
    for (blockIdx.x = 0; blockIdx.x < blocks; blockIdx.x++) {
        memset(finished, 0, threads);
        for (static unsigned ended; (ended = 0, true);) {
            for (threadIdx.x = 0; threadIdx.x < threads; threadIdx.x++) {
                if (!_setjmp(scheduler)) _longjmp(places[threadIdx.x], 1);
                ended += finished[threadIdx.x];
            }
            if (ended == threads) break;
            if (ended) return 1;
        }
    }
    return 0;
}

template <class... A, size_t... I>
int launch(void (*kernel)(A...), unsigned blocks, unsigned threads, void** values, std::index_sequence<I...>) {
    body = [=] { kernel(*(A*)values[I]...); };
    return run(blocks, threads);
}
template <class... A>
int launch(void (*kernel)(A...), unsigned blocks, unsigned threads, void** values) {
    return launch(kernel, blocks, threads, values, std::index_sequence_for<A...>());
}
}  // namespace fibres

static void __syncthreads() { fibres::yield(); }
#define EXPORT(name) \
    extern "C" int launch_##name(unsigned blocks, unsigned threads, void** values) { \
        return fibres::launch(name, blocks, threads, values); \
    }
