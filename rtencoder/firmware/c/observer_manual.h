/* static rte_observer o;
 * rte_observer_init(&o);
 * if (rte_observer_step(&o, sample, &symbol, &flags, ahead)) ... a cycle has ended
 *
 *   sample  In the units and at the rate of the recording.
 *   symbol  Below OWN_ALPHABET. While the signal is lost there is a 255 for each mean cycle.
 *   flags   1 uncertain, 2 off the attractor, 4 lost. May be null.
 *   ahead   OWN_HORIZON bytes, or null. The low 7 bits of byte k predict the symbol k + 1 cycles later, and
 *           its top bit marks that as uncertain.
 *
 * All state is in the struct. Do not compile it with -ffast-math, which hides what is not finite.
 */
#ifndef OWN_H
#define OWN_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "observer.h"
#endif
