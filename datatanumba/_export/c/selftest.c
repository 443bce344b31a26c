/* Run this once on the target. It checks the arithmetic that the certificates rest on, and replays
 * ticks that Python recorded. The exit status is the number of failures. */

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

#define N @{NAME}_STATES
#define M @{NAME}_INPUTS
#define COUNT(array) ((int)(sizeof(array) / sizeof((array)[0])))
#define TOLERANCE 1e-8

typedef struct {
    int has_xdot, has_u, status;
    double target[N], input_target[M], x[N], xdot[N], u[M], command[M], lo[N], hi[N];
} Tick;

typedef struct {
    const char *name;
    double (*function)(double), argument, value;
} Vector;

static const double spans[M] = {@spans};

static const Tick ticks[] = {
@ticks
};

/* These values are the host's, which errs by an ulp or so itself. */
static const Vector vectors[] = {
@vectors
};

static @{name}_controller controller;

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

int main(void) {
    int failures = check_arithmetic(), certified = 0;
    unsigned long total = 0, slowest = 0;
    double worst = 0;
    @{name}_init(&controller);
    board_paint_stack();
    for (int i = 0; i < COUNT(ticks) && !failures; i++) {
        const Tick *tick = &ticks[i];
        const double *xdot = tick->has_xdot ? tick->xdot : NULL, *u = tick->has_u ? tick->u : NULL;
        double command[M], lo[N], hi[N];
        @{name}_set_target(&controller, tick->target, tick->input_target);
        unsigned long spent = board_instructions();
        int status = @{name}_step(&controller, tick->x, xdot, u, command);
        spent = board_instructions() - spent;
        total += spent;
        slowest = spent > slowest ? spent : slowest;
        certified += !(status & @{NAME}_UNCERTIFIED);
        failures += fails(status == tick->status, "the status of tick", i);
        for (int l = 0; l < M; l++) {
            double error = fabs(command[l] - tick->command[l]);
            failures += fails(error <= TOLERANCE * spans[l], "the command of tick", i);
            worst = error > worst ? error : worst;
        }
        @{name}_next_state(&controller, lo, hi);
        for (int k = 0; k < N; k++) {
            double width = isinf(tick->hi[k]) ? 0 : tick->hi[k] - tick->lo[k];
            int same = same_end(lo[k], tick->lo[k], width) && same_end(hi[k], tick->hi[k], width);
            failures += fails(same, "the box of tick", i);
        }
    }
#ifdef MPS2_AN500
    unsigned long stack = board_stack_used();
    printf("stack used: %lu\n", stack);
    printf("mean instructions: %lu\nmost instructions: %lu\n", total / COUNT(ticks), slowest);
#endif
    printf("ticks: %d\ncertified: %d\nlargest difference: %g\n", COUNT(ticks), certified, worst);
    printf("%s\n", failures ? "FAILED" : "passed");
    return failures > 100 ? 100 : failures;
}
