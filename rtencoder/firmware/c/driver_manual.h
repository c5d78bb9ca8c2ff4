/* static rte_driver d;
 * rte_driver_init(&d);
 *
 * In the converter's interrupt:
 *   u = rte_driver_step(&d, sample);     The sample is in the units and at the rate of the recording. The input is
 *                                        its difference from rest, within OWN_LIMIT. Hold it for one sample,
 *                                        after the delay that was given to `export`, or that the probe's loop had.
 * In the main loop:
 *   rte_driver_plan(&d);                 As often as it can. It returns at once if nothing is due.
 *   rte_driver_send(&d, bytes, count);   Nonzero if the message is taken. The bytes must stay until it has gone.
 *   rte_driver_busy(&d);                 Whether the message has yet to be sent and read back.
 *   rte_driver_holds(&d);                Whether the oscillator follows the plan.
 *   rte_driver_losses(&d), rte_driver_late_plans(&d), rte_driver_resent(&d);   Counts since the start.
 *
 * All state is in the struct. The interrupt and the main loop must run on one core. Do not compile it with
 * -ffast-math, which hides what is not finite.
 */
#ifndef OWN_H
#define OWN_H

#include <float.h>
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "driver.h"
#endif
