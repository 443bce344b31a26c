/* The smallest program with this flight code. Put your own sensors and motors in its place. */

#include <math.h>
#include <stdio.h>

#include "@name.h"

static @{name}_flight flight; /* It is too large for most stacks. */
static double reading[@{NAME}_READING_LENGTH], orders[@{NAME}_ORDERS_LENGTH];
static double result[@{NAME}_RESULT_LENGTH];

/* Level and at rest at the origin, with no rotor-speed sensor. */
static void read_sensors(void) {
    for (int i = 0; i < @{NAME}_READING_LENGTH; i++) reading[i] = 0;
    for (int l = 0; l < @{NAME}_MOTORS; l++) reading[@{NAME}_READING_ROTORS + l] = NAN;
    reading[@{NAME}_READING_FORCE + 2] = -9.81;
    reading[@{NAME}_READING_QUATERNION] = 1;
    reading[@{NAME}_READING_PERIOD] = @{NAME}_DT;
}

int main(void) {
    @{name}_init(&flight);
    for (int i = 0; i < @{NAME}_ORDERS_LENGTH; i++) orders[i] = NAN;
    orders[@{NAME}_ORDERS_ORDER] = 2;     /* Fly, */
    orders[@{NAME}_ORDERS_GOAL + 2] = -2; /* at a height of 2 m. */

    /* Once every @{NAME}_DT seconds: */
    read_sensors();
    int status = @{name}_fly(&flight, reading, orders, result);

    printf("status %d\n", status);
    for (int l = 0; l < @{NAME}_MOTORS; l++) {
        printf("motor %d at %g of its top speed\n", l + 1, result[@{NAME}_RESULT_CONTROLS + l]);
    }
    return 0;
}
