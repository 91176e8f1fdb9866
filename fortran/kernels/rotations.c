/* The singular values of a small matrix by Hestenes's method: pairs of its columns are turned until
   all are orthogonal. */
#include "vectors.h"

/* No less than `rotations_up_to` of tuning.f90. */
enum { MOST = 16, MOST_SWEEPS = 20 };
static const real EPS = 0x1p-52;
/* A sweep about squares the cosines between the columns, unless their lengths are nearly equal. So
   one whose cosines and angles were all below this has left nothing but rounding. */
static const real LAST_TURN = 1e-8;

/* A column of AV, and after it that of V. */
typedef vector column[2 * MOST / LANES];

struct rotation {
    real cosine, sine;
};

/* That which makes the first vectors of x and y orthogonal, or none if they are, or if either is
   mere rounding beside one. */
INLINE struct rotation rotation_for(const vector *x, const vector *y, int *goes_on, int height)
{
    vector xx = all(0), yy = all(0), xy = all(0);

    UNROLLED for (int i = 0; i < height; i++) {
        xx = multiply_add(x[i], x[i], xx);
        yy = multiply_add(y[i], y[i], yy);
        xy = multiply_add(x[i], y[i], xy);
    }
    const real first = sum_of_lanes(xx), second = sum_of_lanes(yy), overlap = 2 * sum_of_lanes(xy);
    const real square = overlap * overlap, both = first * second, gap = second - first;
    const real shorter = first < second ? first : second;
    if ((square <= 16 * EPS * EPS * both) | (shorter < EPS * EPS / 256)) return (struct rotation){1, 0};
    const real root = sqrt(gap * gap + square), sum = root + fabs(gap);
    const real factor = 1 / sqrt(2 * root * sum), sine = copysign(factor, gap) * overlap;
    *goes_on |= (fabs(sine) > LAST_TURN) | (square > LAST_TURN * LAST_TURN * both);
    return (struct rotation){sum * factor, sine};
}

INLINE void turn(vector *x, vector *y, struct rotation by, int length)
{
    const vector cosine = all(by.cosine), sine = all(by.sine);

    for (int i = 0; i < length; i++) {
        const vector old = x[i];
        x[i] = multiply_add(cosine, old, -(sine * y[i]));
        y[i] = multiply_add(sine, old, cosine * y[i]);
    }
}

/* The pairs of a round have no column in common, so that their roots overlap in time. The columns
   change seats as in a tournament, and their number is even. */
INLINE int orthogonalize(column *w, int columns, int length, int height)
{
    vector *seats[MOST];
    struct rotation rotations[MOST / 2];
    int goes_on = 1;

    for (int j = 0; j < columns; j++) seats[j] = w[j];
    for (int sweep = 0; goes_on && sweep < MOST_SWEEPS; sweep++) {
        goes_on = 0;
        for (int round = 1; round < columns; round++) {
            for (int k = 0; k < columns / 2; k++)
                rotations[k] = rotation_for(seats[k], seats[columns - 1 - k], &goes_on, height);
            for (int k = 0; k < columns / 2; k++) {
                if (rotations[k].sine) turn(seats[k], seats[columns - 1 - k], rotations[k], length);
            }
            vector *last = seats[columns - 1];
            for (int j = 1; j < columns; j++) {
                vector *next = seats[j];
                seats[j] = last;
                last = next;
            }
        }
    }
    return !goes_on;
}

/* A = U diag(values) V' for the m x n A of this norm, the largest value first. U and V are written
   only if they are wanted, and nothing is unless the sweeps converge, which is returned. */
int pyricc_singular_values(int m, int n, const real *a, real norm, int wants_vectors, real *values,
                           real *u, real *v)
{
    const int height = (m + LANES - 1) / LANES, columns = n + n % 2;
    const int length = height + wants_vectors * ((n + LANES - 1) / LANES);
    column w[MOST];
    real lengths[MOST];

    for (int j = 0; j < columns; j++) {
        for (int i = 0; i < height; i++)
            w[j][i] = all(1 / norm) * load(a + j % n * m + i * LANES, (j < n) * (m - i * LANES));
        for (int i = height; i < length; i++)
            w[j][i] = only(lane_numbers() == all(j - (i - height) * LANES), all(1));
    }
    if (!(height == 1   ? orthogonalize(w, columns, length, 1)
          : height == 2 ? orthogonalize(w, columns, length, 2)
                        : orthogonalize(w, columns, length, height))) {
        return 0;
    }
    for (int j = 0; j < n; j++) {
        vector squares = all(0);
        for (int i = 0; i < height; i++) squares = multiply_add(w[j][i], w[j][i], squares);
        lengths[j] = sqrt(sum_of_lanes(squares));
    }
    for (int k = 0; k < m && k < n; k++) {
        int j = 0;
        for (int other = 1; other < n; other++) j = lengths[other] > lengths[j] ? other : j;
        values[k] = lengths[j] * norm;
        const vector factor = all(lengths[j] > 0 ? 1 / lengths[j] : 0);
        for (int i = 0; wants_vectors && i < m; i += LANES)
            store(u + k * m + i, w[j][i / LANES] * factor, m - i);
        for (int i = 0; wants_vectors && i < n; i += LANES)
            store(v + k * n + i, w[j][height + i / LANES], n - i);
        lengths[j] = -1;
    }
    return 1;
}
