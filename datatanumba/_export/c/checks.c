#include <float.h>
#include <math.h>
#include <stdio.h>

#include "@name.h"

#ifdef MPS2_AN500
#include "mps2.h"
#else
#define board_paint_stack() ((void)0)
#define board_instructions() 0ul
#endif

#define COUNT(array) ((int)(sizeof(array) / sizeof((array)[0])))
#define TOLERANCE 1e-8

typedef struct {
    const char *name;
    double (*function)(double), argument, value;
} Vector;

/* These values are the host's, which errs by an ulp or so itself. */
static const Vector vectors[] = {
@vectors
};

static int fails(int passed, const char *what, int index) {
    if (!passed) printf("FAILED: %s %d\n", what, index);
    return !passed;
}

static int check_arithmetic(void) {
    volatile double least = DBL_MIN, one = 1.0, step = DBL_EPSILON;
    volatile double half = least / 2, up = one + 0.75 * step, down = one + 0.25 * step;
    int failures = fails(half > 0 && half * 2 == least, "subnormals are flushed to zero, check", 0);
    failures += fails(up == one + step && down == one, "rounding is not to nearest, check", 1);
    for (int i = 0; i < COUNT(vectors); i++) {
        double error = fabs(vectors[i].function(vectors[i].argument) - vectors[i].value);
        failures += fails(error <= 3 * DBL_EPSILON * fabs(vectors[i].value), vectors[i].name, i);
    }
    return failures;
}

static int same_end(double end, double expected, double width) {
    return end == expected || fabs(end - expected) <= TOLERANCE * fabs(expected) + 1e-3 * width;
}

static int same_box(int n, const double *lo, const double *hi, const double *low, const double *high) {
    int same = 1;
    for (int k = 0; k < n; k++) {
        double width = isinf(high[k]) ? 0 : high[k] - low[k];
        same &= same_end(lo[k], low[k], width) && same_end(hi[k], high[k], width);
    }
    return same;
}

static int conclude(int failures, int ticks, int certified, double worst, unsigned long long total,
                    unsigned long slowest) {
#ifdef MPS2_AN500
    unsigned long stack = board_stack_used(), mean = ticks ? total / ticks : 0;
    printf("stack used: %lu\n", stack);
    printf("mean instructions: %lu\nmost instructions: %lu\n", mean, slowest);
#else
    (void)total, (void)slowest;
#endif
    printf("ticks: %d\ncertified: %d\nlargest difference: %g\n", ticks, certified, worst);
    printf("%s\n", failures ? "FAILED" : "passed");
    return failures > 100 ? 100 : failures;
}
