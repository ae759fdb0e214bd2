// Shared by every kernel. The loader defines BLOCK, and puts this file first.
// NVRTC has no system headers, so nothing is included. Sums are in double. A reduction leaves one
// partial result a block, which the host or the next kernel finishes, so no atomics are needed.

typedef long long Index;

#define KERNEL extern "C" __global__ void
#define FOR_EACH(i, n) \
    for (Index i = (Index)blockIdx.x * BLOCK + threadIdx.x; i < (n); i += (Index)gridDim.x * BLOCK)
#define FOR_EACH_IN_ROW(i, n) for (Index i = threadIdx.x; i < (n); i += BLOCK)
#define ENDLESS __longlong_as_double(0x7ff0000000000000LL)

enum Reduction { SUM, LEAST, MOST };

// A NaN wins, as it does in NumPy: a broken vector must not look converged.
__device__ inline double combine(Reduction how, double a, double b) {
    if (how == SUM || a != a || b != b) return a + b;
    return (how == LEAST) == (a < b) ? a : b;
}

// Every thread of the block must call this, and thread 0 gets the result. Each stage reads one array and writes the
// other, so a second call may follow with no barrier between.
__device__ inline double over_block(Reduction how, double value) {
    const unsigned GROUPS = 16;
    __shared__ double of_thread[BLOCK], of_group[GROUPS];
    of_thread[threadIdx.x] = value;
    __syncthreads();
    if (threadIdx.x < GROUPS) {
        for (unsigned i = threadIdx.x + GROUPS; i < BLOCK; i += GROUPS) value = combine(how, value, of_thread[i]);
        of_group[threadIdx.x] = value;
    }
    __syncthreads();
    if (threadIdx.x == 0) {
        for (unsigned i = 1; i < GROUPS; i++) value = combine(how, value, of_group[i]);
    }
    return value;
}

// `partial` has one row of gridDim.x entries for each quantity.
__device__ inline void store_partial(Reduction how, double value, double* partial, int row) {
    value = over_block(how, value);
    if (threadIdx.x == 0) partial[(Index)row * gridDim.x + blockIdx.x] = value;
}
