/* Many problems in turn, by one team. `twin.each_problem` says what the arguments are. */

typedef struct {
    const double *grams, *terms, *floors;
    double *xs, *vectors;
    int* ends;
    int shares_gram, may_follow;
} Problems;

/* The kind of start that has cost more is tried again once in this many problems. */
enum { RETRY = 16 };
/* In the running mean of what a kind of start costs, the share of the latest problem. */
#define LATEST_SHARE 0.25

/* A team's scratch: the loop's, the face and the factor. */
#define TEAM_DOUBLES(k, capacity) (SCRATCH_ROWS * (Index)(k) + (capacity) + (Index)(capacity) * (capacity))

INLINED void take_team_scratch(Loop* s, double* scratch) {
    take_scratch(s, scratch);
    s->face = (Index*)(scratch + SCRATCH_ROWS * (Index)s->k), s->factor = (double*)(s->face + s->capacity);
}

/* Move x to another problem's answer, unless the objective is higher there. */
INLINED void follow(Loop* s, const double* answer) {
    double change = 0;
    int count = 0, k = s->k;
    SHARED_OUT(i, 0, k) s->score[i] = s->g[i];
    for (int i = 0; i < k; i++) {
        if (answer[i] == s->x[i]) continue;
        if (LANE == 0) s->movers[count] = i, s->moves[count] = answer[i] - s->x[i];
        count++;
    }
    SYNC;
    update_gradient(s, count);
    SHARED_OUT(p, 0, count) {
        int i = s->movers[p];
        change += s->moves[p] * (s->score[i] + s->g[i]) / 2 + s->tau[i] * (fabs(answer[i]) - fabs(s->x[i]));
    }
    change = team_sum(change);
    SYNC;
    if (change < 0) SHARED_OUT(i, 0, k) s->x[i] = answer[i];
    else SHARED_OUT(i, 0, k) s->g[i] = s->score[i];
    SYNC;
}

/* Replace g by the solution of x's face for it. A second solve, for the residual, takes out the shift's error. */
INLINED int solve_on_face(Loop* s) {
    int end = match_face_to_x(s), n = end == SOLVED ? s->size : 0;
    double *first = s->w, *second = s->d;
    SHARED_OUT(p, 0, n) first[p] = s->g[s->face[p]];
    SYNC;
    if (n) solve_forward(s, first), solve_backward(s, 0, first);
    SHARED_OUT(p, 0, n) {
        const double* row = s->gram + s->face[p] * s->gram_stride;
        double residual = s->g[s->face[p]];
        for (int q = 0; q < n; q++) residual -= row[s->face[q]] * first[q];
        second[p] = residual;
    }
    SYNC;
    if (n) solve_forward(s, second), solve_backward(s, 0, second);
    SHARED_OUT(i, 0, s->k) s->g[i] = 0;
    SYNC;
    SHARED_OUT(p, 0, n) s->g[s->face[p]] = first[p] + second[p];
    SYNC;
    return end;
}

/* Returns the problem that it stopped before: `last`, unless `budget` ran out. */
VECTORISED static Index each(Loop* s, Problems all, Goal goal, Index first, Index last, double budget) {
    double spent = 0, from_own_start = 0, from_last_answer = 0;
    Index k = s->k, row = first;
    int end = UNFINISHED, rounds;
    goal.max_rounds = 50 + 5 * s->k;
    for (; row < last && spent <= budget; row++, spent += s->work) {
        int keeps_factor = all.shares_gram && end == SOLVED;
        s->gram = all.grams + (all.shares_gram ? 0 : row * k * k);
        take_terms(s, all.terms + (all.shares_gram ? 0 : row * 4 * k));
        s->x = all.xs + row * k, s->g = all.vectors + row * k;
        s->work = 0, s->size = keeps_factor ? s->size : 0;
        if (all.floors) {
            int is_retry = (row - first) % RETRY == RETRY - 1;
            int follows = all.may_follow && keeps_factor && (from_last_answer < from_own_start) != is_retry;
            double cost = follows ? from_last_answer : from_own_start;
            SHARED_OUT(i, 0, s->k) s->start[i] = s->x[i];
            SYNC;
            if (follows) follow(s, s->x - k);
            goal.floor = all.floors[row];
            end = minimise(s, goal, &rounds);
            cost = cost == 0 ? s->work : cost + LATEST_SHARE * (s->work - cost);
            if (follows) from_last_answer = cost;
            else from_own_start = cost;
        } else {
            end = solve_on_face(s);
        }
        if (LANE == 0) all.ends[row] = end;
        SYNC;
    }
    return row;
}
