/* The one source of the primitives. Each isa_*.c defines its vector operations and then includes this. */
#include "lane.h"

#include "curve.h"
#include "tile.h"
#include "tally.h"

#include "integrate.h"
#include "cross.h"
#include "matrices.h"
#include "cholesky.h"
#include "sketch.h"
#include "taste_derivatives.h"
#include "foc_derivatives.h"
#include "surveys.h"
#include "differentiate.h"
#include "conditions.h"
#include "dense.h"

const fb_primitives TABLE = {
    TABLE_NAME,  integrate,   inclusive_values, cross_product, cross_matrix,  price_sums,      factor_cross,
    solve_cross, sketch,      solve_sketch,     multiply,      differentiate, move_conditions, factor,
    substitute,  extrapolate, scale_numbers,    exps,          logs,          largest,
};
