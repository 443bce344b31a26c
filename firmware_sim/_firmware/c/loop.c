/* The processor's side of `firmware-sim fly --target`: it serves calls on its standard streams. */

#include <unistd.h>

#include "dtn.h"
#include "mps2.h"

enum { FLY, INIT, SET_GAINS };

static dtn_flight flight;
static struct {
    double call, reading[DTN_READING_LENGTH], orders[DTN_ORDERS_LENGTH];
} request;
static struct {
    double status, instructions, result[DTN_RESULT_LENGTH];
} answer;

static int receive(void) {
    for (int done = 0, count; done < (int)sizeof request; done += count) {
        count = read(STDIN_FILENO, (char *)&request + done, sizeof request - done);
        if (count <= 0) return 0;
    }
    return 1;
}

int main(void) {
    while (receive()) {
        unsigned long before = board_instructions();
        if (request.call == INIT) dtn_init(&flight);
        if (request.call == SET_GAINS) dtn_set_gains(&flight, request.reading);
        if (request.call == FLY) {
            answer.status = dtn_fly(&flight, request.reading, request.orders, answer.result);
        }
        answer.instructions = board_instructions() - before;
        if (write(STDOUT_FILENO, &answer, sizeof answer) != sizeof answer) return 1;
    }
    return 0;
}
