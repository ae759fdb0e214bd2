// The face loop on a GPU: a warp for each run of problems. The loader puts the headers of ../face_loop/ at the mark.

typedef long long Index;

#define TEAM 32
#define LANE ((int)threadIdx.x)
#define SYNC __syncwarp()
#define SUMMING(total)
#define INLINED __device__ inline
#define VECTORISED __device__
#define restrict  // it would let the compiler keep what another thread has since changed

// Partners combine the same two numbers, so all threads end with the same bits.
INLINED double team_sum(double value) {
    for (int apart = TEAM / 2; apart; apart /= 2) value += __shfl_xor_sync(~0u, value, apart);
    return value;
}

INLINED double team_least(double value) {
    for (int apart = TEAM / 2; apart; apart /= 2) value = fmin(value, __shfl_xor_sync(~0u, value, apart));
    return value;
}

// HEADERS

// As `twin.each_problem`, with no budget but each problem's own. `minimises` says whether there are `floors`.
extern "C" __global__ void each_problem(const double* grams, const double* terms, double* xs, double* vectors,
                                        const double* floors, int* ends, double* scratch, Index count, Index k,
                                        Index capacity, Index rank, Index shares_gram, Index minimises,
                                        Index may_follow, double shift, double slack, double budget) {
    Loop s = {};
    s.k = s.gram_stride = (int)k, s.capacity = (int)capacity, s.shift = shift;
    take_team_scratch(&s, scratch + blockIdx.x * TEAM_DOUBLES(k, capacity));
    Problems problems = {grams, terms, minimises ? floors : nullptr, xs, vectors, ends, (int)shares_gram, (int)may_follow};
    Goal goal = {0, slack, budget, (int)rank, 0};
    each(&s, problems, goal, count * blockIdx.x / gridDim.x, count * (blockIdx.x + 1) / gridDim.x, 1e300);
}
