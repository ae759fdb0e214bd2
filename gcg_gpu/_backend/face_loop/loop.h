/* The face loop. `twin.py` is its twin and describes the algorithm. `factor.h` says how a team of threads shares it. */

enum { SOLVED, UNFINISHED, INDEFINITE, FULL };

/* The drops on one face may take this many budgets, since going on with them in a new call is dear. */
#define BUDGETS_A_FACE 10
#define EPSILON 2.220446049250313e-16
/* A round frees up to half as many coordinates as the face has, or a few. They may pass the rank by so many. */
enum { FEW_RELEASES = 4, BEYOND_RANK = 10 };

typedef struct {
    double floor, slack, budget;
    int rank, max_rounds;
} Goal;

INLINED int is_held(const Loop* s, Index i) {
    return (s->x[i] <= s->lower[i]) | (s->x[i] >= s->upper[i]) | ((s->x[i] == 0) & (s->tau[i] > 0));
}

/* The Newton direction's entries from place `first` on. */
INLINED void direction(Loop* s, int first) {
    SHARED_OUT(p, first, s->size) s->d[p] = -s->w[p];
    SYNC;
    solve_backward(s, first, s->d);
}

/* The end of coordinate i's interval that lies in the direction d. */
INLINED double end_ahead(const Loop* s, Index i, double d) {
    double above = (s->slope[i] < 0) & (s->upper[i] > 0) ? 0 : s->upper[i];
    double below = (s->slope[i] > 0) & (s->lower[i] < 0) ? 0 : s->lower[i];
    return d > 0 ? above : below;
}

/* g gains the block's rows `movers`, times `moves`. */
INLINED void update_gradient(Loop* s, int count) {
    double* restrict g = s->g;
    int p = 0, k = s->k;
#define MOVER(p) (s->gram + (Index)s->movers[p] * s->gram_stride)
    for (; p + 3 < count; p += 4) {
        const double *r0 = MOVER(p), *r1 = MOVER(p + 1), *r2 = MOVER(p + 2), *r3 = MOVER(p + 3);
        double m0 = s->moves[p], m1 = s->moves[p + 1], m2 = s->moves[p + 2], m3 = s->moves[p + 3];
        SHARED_OUT(i, 0, k) g[i] += (m0 * r0[i] + m1 * r1[i]) + (m2 * r2[i] + m3 * r3[i]);
    }
    for (; p < count; p++) {
        const double *row = MOVER(p), move = s->moves[p];
        SHARED_OUT(i, 0, k) g[i] += move * row[i];
    }
#undef MOVER
    SYNC;
    s->work += (double)k * (count + 20);
}

/* Of the coordinates just released, from place `first` on, drop those that would move the wrong way. */
INLINED void drop_wrong_way(Loop* s, int first) {
    while (s->size > first) {
        int blocked = 0;
        direction(s, first);
        SHARED_OUT(p, first, s->size) blocked += s->is_leaving[p] = end_ahead(s, s->face[p], s->d[p]) == s->x[s->face[p]];
        if (team_sum(blocked) == 0) break;
        drop_marked(s, first);
    }
    SYNC;
}

/* Along the Newton direction, up to the first breakpoint. Returns whether there was one. */
INLINED int step_on_face(Loop* s) {
    double step = 1;
    int blocked = 0;
    direction(s, 0);
    SHARED_OUT(p, 0, s->size) {
        Index i = s->face[p];
        double room = s->d[p] == 0 ? 1 : (end_ahead(s, i, s->d[p]) - s->x[i]) / s->d[p];
        step = room < step ? room : step;
    }
    step = team_least(step);
    SHARED_OUT(p, 0, s->size) {
        Index i = s->face[p];
        double d = s->d[p], end = end_ahead(s, i, d), moved = s->x[i] + step * d;
        int arrives = (d != 0) & (((end - s->x[i]) / d <= step) | ((d > 0) & (moved >= end)) | ((d < 0) & (moved <= end)));
        blocked += s->is_leaving[p] = arrives;
        s->x[i] = arrives ? end : moved;
        s->w[p] *= 1 - step;
    }
    blocked = team_sum(blocked) > 0;
    if (blocked) drop_marked(s, 0);
    SYNC;
    return blocked;
}

/* Returns whether any of the coordinates just released, from place `first` on, was kept.
   Past `most_work` it stops short of the minimiser. */
INLINED int minimise_on_face(Loop* s, int first, double most_work) {
    int movers, blocked;
    if (s->size == 0) return 0;
    SHARED_OUT(p, 0, s->size) s->w[p] = s->g[s->face[p]] + s->slope[s->face[p]];
    SYNC;
    solve_forward(s, s->w);
    drop_wrong_way(s, first);
    movers = s->size;
    SHARED_OUT(p, 0, movers) s->movers[p] = (int)s->face[p], s->moves[p] = s->x[s->face[p]];
    do {
        blocked = step_on_face(s);
        s->is_cut = blocked && s->work > most_work;
    } while (blocked && !s->is_cut);
    SHARED_OUT(p, 0, movers) s->moves[p] = s->x[s->movers[p]] - s->moves[p];
    SYNC;
    update_gradient(s, movers);
    return movers > first;
}

/* Each held coordinate's scaled pressure where that counts, and 0 elsewhere. */
INLINED void score_violators(Loop* s, double floor, double slack) {
    const double *x = s->x, *g = s->g, *tau = s->tau, *lower = s->lower, *upper = s->upper, *scale = s->scale;
    double* restrict score = s->score;
    int k = s->k;
    SHARED_OUT(i, 0, k) {
        double left = g[i] + (x[i] > 0 ? tau[i] : -tau[i]), right = g[i] + (x[i] < 0 ? -tau[i] : tau[i]);
        double down = x[i] > lower[i] ? left : 0, up = x[i] < upper[i] ? -right : 0, pressure = down > up ? down : up;
        double scaled = pressure / scale[i];
        score[i] = pressure > floor * scale[i] + slack * tau[i] ? scaled : 0;
    }
    SYNC;
    SHARED_OUT(p, 0, s->size) score[s->face[p]] = 0;
    SYNC;
}

INLINED int has_violators(const Loop* s) {
    double total = 0;
    SHARED_OUT(i, 0, s->k) total += s->score[i];
    return team_sum(total) > 0;
}

/* Put the worst violators after the face, and return how many. Each thread sorts the best of its own coordinates, in
   their places, and the team merges those lists. */
INLINED int choose_releases(Loop* s, int most) {
    double *score = s->score, least = 0;
    int* ranked = s->ranked;
    int end = LANE, head = LANE, count = 0, k = s->k;
    SHARED_OUT(i, 0, k) {
        double value = score[i];
        int at;
        if (!(value > least)) continue;
        if (end < LANE + most * TEAM) end += TEAM;
        for (at = end - TEAM; at > LANE && score[at - TEAM] < value; at -= TEAM)
            score[at] = score[at - TEAM], ranked[at] = ranked[at - TEAM];
        score[at] = value, ranked[at] = i;
        if (end == LANE + most * TEAM) least = score[end - TEAM];
    }
    for (; count < most; count++) {
        double own = head < end ? score[head] : 0, best = -team_least(-own);
        if (best == 0) break;
        if (team_least(own == best ? LANE : TEAM) == LANE) s->face[s->size + count] = ranked[head], head += TEAM;
    }
    SYNC;
    SHARED_OUT(p, s->size, s->size + count) {
        Index i = s->face[p];
        double left = s->x[i] > 0 ? s->tau[i] : -s->tau[i], right = s->x[i] < 0 ? -s->tau[i] : s->tau[i];
        s->slope[i] = (s->x[i] > s->lower[i]) & (s->g[i] + left > 0) ? left : right;
    }
    SYNC;
    return count;
}

/* Make the face that of x, keeping what the factor has of it. Returns SOLVED if that could be done. */
INLINED int match_face_to_x(Loop* s) {
    int stale = 0, count = 0, k = s->k;
    SHARED_OUT(p, 0, s->size) stale += s->is_leaving[p] = is_held(s, s->face[p]), s->w[p] = 0;
    stale = (int)team_sum(stale);
    if (stale > 10 + s->size / 20 || 3 * stale > s->size) s->size = 0;
    drop_marked(s, 0);
    {
        double *restrict is_missing = s->score, *restrict slope = s->slope;
        const double *x = s->x, *tau = s->tau;
        SHARED_OUT(i, 0, k) {
            double up = tau[i], down = -up;
            slope[i] = x[i] > 0 ? up : x[i] < 0 ? down : 0;
            is_missing[i] = is_held(s, i) ? 0 : 1;
        }
    }
    SYNC;
    SHARED_OUT(p, 0, s->size) s->score[s->face[p]] = 0;
    SYNC;
    for (int i = 0; i < k; i++) {
        if (s->score[i] == 0) continue;
        if (s->size + count == s->capacity) return FULL;
        if (LANE == 0) s->face[s->size + count] = i;
        count++;
    }
    SYNC;
    return append(s, count) ? INDEFINITE : SOLVED;
}

INLINED int is_face_settled(const Loop* s, double floor, double slack) {
    int unsettled = 0;
    SHARED_OUT(p, 0, s->size) {
        Index i = s->face[p];
        unsettled += fabs(s->g[i] + s->slope[i]) > floor * s->scale[i] + slack * s->tau[i];
    }
    return team_sum(unsettled) == 0;
}

/* The rounding that the gradient has gathered on the way from `start`. */
INLINED double drift(const Loop* s) {
    double squares = 0;
    int k = s->k;
    SUMMING(squares) SHARED_OUT(i, 0, k) {
        double travel = s->scale[i] * (s->x[i] - s->start[i]);
        squares += travel * travel;
    }
    return 4 * EPSILON * sqrt(team_sum(squares));
}

/* `start` must hold the point whose gradient was fresh. */
VECTORISED static int minimise(Loop* s, Goal goal, int* rounds) {
    int idle = 0, end = match_face_to_x(s);
    double most_work = BUDGETS_A_FACE * goal.budget;
    *rounds = s->is_cut = 0;
    if (end != SOLVED) return end;
    minimise_on_face(s, s->size, most_work);
    if (s->is_cut) return UNFINISHED;
    for (; *rounds < goal.max_rounds && (*rounds == 0 || s->work < goal.budget); ++*rounds) {
        int first = s->size, most = first / 2 > FEW_RELEASES ? first / 2 : FEW_RELEASES, count;
        int below_rank = goal.rank + BEYOND_RANK - first, room = s->capacity - first;
        double floor = goal.floor + drift(s);
        most = most < below_rank ? most : below_rank > 1 ? below_rank : 1;
        score_violators(s, floor, goal.slack);
        if (room == 0 && has_violators(s)) return FULL;
        count = room ? choose_releases(s, most < room ? most : room) : 0;
        if (count == 0 && is_face_settled(s, floor, goal.slack)) return SOLVED;
        if (append(s, count)) return INDEFINITE;
        idle = minimise_on_face(s, first, most_work) || s->is_cut ? 0 : idle + 1;
        if (idle == 2) return SOLVED;
    }
    return UNFINISHED;
}
