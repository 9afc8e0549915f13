/* @SIGNATURE@

   The fit is translated from jaxtrack's JAX function, and fills most of this file. At its end are
   the parts that are written by hand: leaving out rows that are no hits, and the calls. */

#include "jaxtrack.h"

@PROGRAMS@
@cleaning.c@
@calls.c@
