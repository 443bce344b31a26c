@summary

/* The library has no heap and no global state, and needs only libm and the compiler's runtime.
 * Its boxes are proven if doubles round to nearest, subnormals are not flushed to zero, and libm's
 * sin, cos, tan, atan, tanh, exp and log err by at most 8 ulps. */

#ifndef @guard
#define @guard

#ifdef __cplusplus
extern "C" {
#endif

@macros

/* All the state. The caller owns it. It holds no pointer, so a copy is an independent one. */
typedef struct {
    double words[@words];
} @state;

@declarations

#ifdef __cplusplus
}
#endif

#endif
