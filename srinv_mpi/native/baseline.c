/* SSE2 on x86-64, NEON on Arm. The tests also build it wider than this processor can run. */
#ifndef LANES
#define LANES 2
#endif
#define EXPORT(name) srinv_##name##_baseline
#include "loops.h"

int srinv_baseline_lanes(void) { return LANES; }
