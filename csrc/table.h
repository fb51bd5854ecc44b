/* The one source of the primitives. Each isa_*.c defines its vector operations and then includes this. */
#include "lane.h"

#include "tile.h"

#include "integrate.h"
#include "cross.h"
#include "taste_moves.h"
#include "condition_moves.h"
#include "differentiate.h"
#include "dense.h"

const fb_primitives TABLE = {
    TABLE_NAME,    integrate, inclusive_values, cross_product, cross_matrix, price_sums, multiply,
    differentiate, factor,    substitute,       extrapolate,   exps,         logs,       largest,
};
