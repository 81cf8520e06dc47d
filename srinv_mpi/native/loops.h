/* The hot loops, compiled once for each vector width. They allocate nothing and trust their
 * arguments: core.py checks the shapes and provides the scratch memory. */
#include "vector.h"
#include "oscillator.h"
#include "kernel.h"
#include "product.h"
#include "single.h"
#include "multipole.h"
#include "sketch.h"
#include "conditional.h"
#include "kalman.h"
#include "supernodal.h"
#include "genotypes.h"
