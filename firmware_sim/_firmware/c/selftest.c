/* Run this once on the target. It checks the arithmetic that the certificates rest on, and replays
 * the start of a simulated flight. The exit status is the number of failures. */

@checks
#define N @{NAME}_STATES
#define M @{NAME}_MOTORS

typedef struct {
    int status;
    double reading[@{NAME}_READING_LENGTH], orders[@{NAME}_ORDERS_LENGTH], controls[M], lo[N], hi[N];
} Tick;

static const Tick ticks[] = {
@ticks
};

static @{name}_flight flight;
static double result[@{NAME}_RESULT_LENGTH];

int main(void) {
    int failures = check_arithmetic(), certified = 0;
    unsigned long long total = 0;
    unsigned long slowest = 0;
    double worst = 0;
    @{name}_init(&flight);
    board_paint_stack();
    for (int i = 0; i < COUNT(ticks) && !failures; i++) {
        const Tick *tick = &ticks[i];
        unsigned long spent = board_instructions();
        int status = @{name}_fly(&flight, tick->reading, tick->orders, result);
        spent = board_instructions() - spent;
        total += spent;
        slowest = spent > slowest ? spent : slowest;
        certified += !(status & @{NAME}_UNCERTIFIED);
        failures += fails(status == tick->status, "the status of tick", i);
        for (int l = 0; l < M; l++) {
            double control = result[@{NAME}_RESULT_CONTROLS + l], expected = tick->controls[l];
            double error = isnan(control) && isnan(expected) ? 0 : fabs(control - expected);
            failures += fails(error <= TOLERANCE, "the command of tick", i);
            worst = error > worst ? error : worst;
        }
        const double *lo = result + @{NAME}_RESULT_LO, *hi = result + @{NAME}_RESULT_HI;
        failures += fails(same_box(N, lo, hi, tick->lo, tick->hi), "the box of tick", i);
    }
    return conclude(failures, COUNT(ticks), certified, worst, total, slowest);
}
