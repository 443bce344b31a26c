/* Start-up for QEMU's mps2-an500. The C library talks to the host by semihosting. */

#include "mps2.h"

#include <stdint.h>
#include <unistd.h>

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define CPACR REGISTER(0xE000ED88)
#define SYSTICK_CONTROL REGISTER(0xE000E010)
#define SYSTICK_RELOAD REGISTER(0xE000E014)
#define SYSTICK_VALUE REGISTER(0xE000E018)
#define SYSTICK_MASK 0xFFFFFFu
#define INSTRUCTIONS_PER_COUNT 40
#define PAINT 0xA5C3E187u
#define PAINTED_WORDS 65536

extern void _start(void);
extern char __stack[];

static void reset(void) {
    CPACR |= 0xFu << 20; /* The floating-point unit is off at reset. */
    __asm__ volatile("dsb\n isb");
    SYSTICK_RELOAD = SYSTICK_MASK;
    SYSTICK_CONTROL = 5; /* Count the processor's clock, with no interrupt. */
    _start();
}

static void fault(void) { _exit(125); }

__attribute__((section(".vectors"), used)) static const struct {
    void *stack;
    void (*handlers[6])(void);
} vectors = {__stack, {reset, fault, fault, fault, fault, fault}};

unsigned long board_instructions(void) {
    static uint32_t last;
    static unsigned long counted;
    uint32_t now = SYSTICK_VALUE;
    counted += (last - now) & SYSTICK_MASK;
    last = now;
    return counted * INSTRUCTIONS_PER_COUNT;
}

static volatile uint32_t *painted_from;

void board_paint_stack(void) {
    __asm__ volatile("mov %0, sp" : "=r"(painted_from));
    for (int i = 1; i <= PAINTED_WORDS; i++) painted_from[-i] = PAINT;
}

unsigned long board_stack_used(void) {
    int i = PAINTED_WORDS;
    while (i > 0 && painted_from[-i] == PAINT) i--;
    return 4ul * (unsigned long)i;
}
