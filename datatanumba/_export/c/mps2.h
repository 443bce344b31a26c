/* QEMU's mps2-an500 board, a Cortex-M7. A real chip needs its maker's start-up code instead. */

#ifndef MPS2_H
#define MPS2_H

/* Instructions since the start, in steps of 40, if QEMU runs with -icount shift=0. Call it at least
 * once in 600 million. They are no measure of the time on a chip. */
unsigned long board_instructions(void);

/* The deepest that the stack has been since it was painted, in bytes from where it was then. */
void board_paint_stack(void);
unsigned long board_stack_used(void);

#endif
