/* Run this once on the target. It checks the arithmetic that the certificates rest on, and replays
 * ticks that Python recorded. The exit status is the number of failures. */

@checks
#define N @{NAME}_STATES
#define M @{NAME}_INPUTS

typedef struct {
    int has_xdot, has_u, stands_alone, status;
    double target[N], input_target[M], x[N], xdot[N], u[M], command[M], lo[N], hi[N];
} Tick;

static const double spans[M] = {@spans};

static const Tick ticks[] = {
@ticks
};

static @{name}_controller controller;

int main(void) {
    int failures = check_arithmetic(), certified = 0, differs = 0;
    unsigned long long total = 0;
    unsigned long slowest = 0;
    double worst = 0;
    @{name}_init(&controller);
    board_paint_stack();
    for (int i = 0; i < COUNT(ticks) && !failures; i++) {
        const Tick *tick = &ticks[i];
        const double *xdot = tick->has_xdot ? tick->xdot : NULL, *u = tick->has_u ? tick->u : NULL;
        double command[M], lo[N], hi[N];
        @{name}_set_target(&controller, tick->target, tick->input_target);
        /* Another libm moves a command's last digits. The record answers Python's command, and
         * would contradict a model without noise that took it for the answer to its own. */
        if (differs && tick->stands_alone) @{name}_set_applied(&controller, ticks[i - 1].command);
        unsigned long spent = board_instructions();
        int status = @{name}_step(&controller, tick->x, xdot, u, command);
        spent = board_instructions() - spent;
        total += spent;
        slowest = spent > slowest ? spent : slowest;
        certified += !(status & @{NAME}_UNCERTIFIED);
        failures += fails(status == tick->status, "the status of tick", i);
        differs = 0;
        for (int l = 0; l < M; l++) {
            double error = fabs(command[l] - tick->command[l]);
            failures += fails(error <= TOLERANCE * spans[l], "the command of tick", i);
            differs |= error > 0;
            worst = error > worst ? error : worst;
        }
        @{name}_next_state(&controller, lo, hi);
        failures += fails(same_box(N, lo, hi, tick->lo, tick->hi), "the box of tick", i);
    }
    return conclude(failures, COUNT(ticks), certified, worst, total, slowest);
}
