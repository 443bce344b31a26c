/* The smallest program with this controller. Put your own sensors and actuators in its place. */

#include <stdio.h>

#include "@name.h"

static @{name}_controller controller; /* It is too large for most stacks. */

static void read_sensors(double x[@{NAME}_STATES]) {
    static const double where_the_export_stood[@{NAME}_STATES] = {@start};
    for (int k = 0; k < @{NAME}_STATES; k++) x[k] = where_the_export_stood[k];
}

int main(void) {
    double x[@{NAME}_STATES], u[@{NAME}_INPUTS], lo[@{NAME}_STATES], hi[@{NAME}_STATES];
    @{name}_init(&controller);

    /* Once every @{NAME}_DT seconds: */
    read_sensors(x);
    int status = @{name}_step(&controller, x, NULL /* xdot */, NULL /* the acting input */, u);
    @{name}_next_state(&controller, lo, hi);

    printf("status %d, %s\n", status, status & @{NAME}_UNCERTIFIED ? "not certified" : "certified");
    for (int l = 0; l < @{NAME}_INPUTS; l++) printf("u[%d] = %g\n", l, u[l]);
    for (int k = 0; k < @{NAME}_STATES; k++) printf("next x[%d] in [%g, %g]\n", k, lo[k], hi[k]);
    return 0;
}
