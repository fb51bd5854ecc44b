"""Python's door to the kernels: named arrays become a Job, which runs without the GIL."""

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.string cimport memset

from fastblp.kernels._job cimport Job
from fastblp.kernels._native cimport *
from fastblp.kernels._tasks cimport describe_market, equilibrate_market, solve_market

cdef extern from "Python.h":
    """
    static int fb_raise_pending(void) { return PyErr_Occurred() ? -1 : 0; }
    """
    int check_signals "PyErr_CheckSignals"()
    int raise_pending "fb_raise_pending"() except -1

#: The arrays that no call can do without.
REQUIRED = (
    "order", "counters", "delta", "market_cells", "market_slots", "cell_rows", "slots", "groups", "sizes",
    "agent_starts", "agent_counts", "features", "weights", "kinds", "transforms", "values", "slopes", "curvatures",
    "dense", "term_values", "term_columns", "term_features", "term_groups", "term_directions",
)
#: All that a call must name, and nothing else. Among the other arrays, None stands for a null pointer.
FIELDS = frozenset(REQUIRED + (
    "markets", "firms", "firm_counts", "conduct", "conduct_offsets", "leaves", "nest_offsets", "nest_parents",
    "nest_kinds", "nest_kind_count", "rhos", "rho_directions", "dense_offsets", "expansion_prices", "incomes", "cache",
    "cache_offsets", "condensed_weights", "condensed_starts", "condensed_counts", "condensed_features",
    "weight_derivatives", "size_derivatives", "offset_derivatives", "pricing", "rule", "solver", "pooled", "warm",
    "constant_slopes", "limit", "tolerance", "derivative_tolerance", "targets", "observed", "rule_weights", "offsets",
    "costs", "fixed_prices", "taxes", "tax_rates", "floors", "caps",
    "parts", "trait_count", "traits", "outside_traits", "part_factors",
    "part_cells", "part_firsts", "part_seconds", "prices", "margins", "shares", "foc", "residuals", "delta_derivatives",
    "price_derivatives", "margin_derivatives", "share_derivatives", "part_sums", "probabilities", "probability_offsets",
    "share_matrices", "foc_matrices", "matrix_offsets", "agent_offsets", "inclusive_values", "agent_slopes",
    "outside_probabilities", "directions", "warm_derivatives", "stops_at_failure", "part_agents",
))


cdef int check_names(dict fields) except -1:
    missing, unknown = sorted(FIELDS.difference(fields)), sorted(set(fields) - FIELDS)
    if missing or unknown:
        raise TypeError(f"The kernels' fields are wrong. Missing: {missing}. Unknown: {unknown}.")
    return 0


cdef int interrupted() noexcept nogil:
    with gil:
        return check_signals()  # the exception stays set on this thread until the run has stopped


cdef void* address(object array, str name, Py_ssize_t length, bint integers, bint output) except? NULL:
    """An array's memory, after checking its type and length. The caller keeps the array alive."""
    cdef Py_buffer view
    if array is None:
        return NULL
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (PyBUF_WRITABLE if output else 0))
    cdef bint fits = view.itemsize == 8 and (view.format[0] in b"lq" if integers else view.format[0] == b"d")
    fits &= length < 0 or view.len == 8 * length
    cdef void* memory = view.buf
    PyBuffer_Release(&view)
    if not fits:
        raise ValueError(f"The kernels' array {name!r} has the wrong type or length.")
    return memory


cdef const double* doubles(dict fields, str name, Py_ssize_t length) except? NULL:
    return <const double*>address(fields[name], name, length, False, False)


cdef const int64_t* integers(dict fields, str name, Py_ssize_t length) except? NULL:
    return <const int64_t*>address(fields[name], name, length, True, False)


cdef double* output(dict fields, str name, Py_ssize_t length) except? NULL:
    return <double*>address(fields[name], name, length, False, True)


cdef const double** table(dict fields, str name, Py_ssize_t count, Py_ssize_t length, const double** room) except NULL:
    """A list of arrays, any of which may be None, as a table of pointers."""
    arrays = fields[name]
    cdef Py_ssize_t k
    for k in range(count):
        room[k] = <const double*>address(None if arrays is None else arrays[k], name, length, False, False)
    return room


cdef int bind_structure(Job* job, dict fields, const double** room) except -1:
    cdef int64_t markets = fields["markets"], rows = job.rows, cells = job.cells
    cdef int64_t columns = job.columns, terms = job.terms
    job.market_cells = integers(fields, "market_cells", markets + 1)
    job.market_slots = integers(fields, "market_slots", markets + 1)
    job.cell_rows, job.slots = integers(fields, "cell_rows", cells + 1), integers(fields, "slots", rows)
    job.groups, job.sizes = integers(fields, "groups", cells), doubles(fields, "sizes", cells)
    job.agent_starts = integers(fields, "agent_starts", cells)
    job.agent_counts = integers(fields, "agent_counts", cells)
    job.firms, job.firm_counts = integers(fields, "firms", rows), integers(fields, "firm_counts", markets)
    job.conduct, job.conduct_offsets = doubles(fields, "conduct", -1), integers(fields, "conduct_offsets", markets + 1)
    job.leaves, job.nest_offsets = integers(fields, "leaves", rows), integers(fields, "nest_offsets", markets + 1)
    job.nest_parents, job.nest_kinds = integers(fields, "nest_parents", -1), integers(fields, "nest_kinds", -1)
    job.nest_kind_count = fields["nest_kind_count"]
    job.rhos, job.rho_directions = doubles(fields, "rhos", -1), integers(fields, "rho_directions", -1)
    job.kinds, job.transforms = integers(fields, "kinds", columns), integers(fields, "transforms", columns)
    job.values = table(fields, "values", columns, rows, room)
    job.slopes = table(fields, "slopes", columns, rows, room + columns)
    job.curvatures = table(fields, "curvatures", columns, rows, room + 2 * columns)
    job.dense = table(fields, "dense", columns, -1, room + 3 * columns)
    job.dense_offsets = integers(fields, "dense_offsets", cells + 1)
    job.expansion_prices = doubles(fields, "expansion_prices", rows)
    job.features, job.weights = doubles(fields, "features", -1), doubles(fields, "weights", job.agents)
    job.incomes, job.term_values = doubles(fields, "incomes", job.agents), doubles(fields, "term_values", terms)
    job.term_columns = integers(fields, "term_columns", terms)
    job.term_features = integers(fields, "term_features", terms)
    job.term_groups = integers(fields, "term_groups", terms)
    job.term_directions = integers(fields, "term_directions", terms)
    job.cache, job.cache_offsets = output(fields, "cache", -1), integers(fields, "cache_offsets", cells)
    job.condensed_agents = 0 if fields["condensed_weights"] is None else len(fields["condensed_weights"])
    job.condensed_starts = integers(fields, "condensed_starts", cells)
    job.condensed_counts = integers(fields, "condensed_counts", cells)
    job.condensed_features = doubles(fields, "condensed_features", job.condensed_agents)
    job.condensed_weights = doubles(fields, "condensed_weights", job.condensed_agents)
    room += 4 * columns
    job.weight_derivatives = table(fields, "weight_derivatives", job.directions, job.agents, room)
    job.size_derivatives = table(fields, "size_derivatives", job.directions, cells, room + job.directions)
    job.offset_derivatives = table(fields, "offset_derivatives", job.directions, rows, room + 2 * job.directions)
    return 0


cdef int bind_request(Job* job, dict fields) except -1:
    cdef int64_t markets = fields["markets"], rows = job.rows, cells = job.cells, derivatives = job.directions * rows
    job.pricing, job.rule, job.solver = fields["pricing"], fields["rule"], fields["solver"]
    job.pooled, job.warm = fields["pooled"], fields["warm"]
    job.warm_derivatives, job.stops_at_failure = fields["warm_derivatives"], fields["stops_at_failure"]
    job.constant_slopes, job.limit = fields["constant_slopes"], fields["limit"]
    job.tolerance, job.derivative_tolerance = fields["tolerance"], fields["derivative_tolerance"]
    job.targets, job.observed = doubles(fields, "targets", rows), doubles(fields, "observed", rows)
    job.rule_weights, job.offsets = doubles(fields, "rule_weights", rows), doubles(fields, "offsets", rows)
    job.costs, job.fixed_prices = doubles(fields, "costs", rows), integers(fields, "fixed_prices", rows)
    job.taxes, job.tax_rates = doubles(fields, "taxes", rows), doubles(fields, "tax_rates", rows)
    job.floors, job.caps = doubles(fields, "floors", rows), doubles(fields, "caps", rows)
    job.parts, job.trait_count = fields["parts"], fields["trait_count"]
    job.traits = doubles(fields, "traits", job.trait_count * rows)
    job.outside_traits = doubles(fields, "outside_traits", job.trait_count)
    job.factor_count = len(fields["part_factors"]) if job.parts else 0
    job.part_factors = doubles(fields, "part_factors", job.factor_count * job.agents)
    job.part_agents = integers(fields, "part_agents", job.parts)
    job.part_cells = doubles(fields, "part_cells", job.parts * cells)
    job.part_firsts = integers(fields, "part_firsts", job.parts)
    job.part_seconds = integers(fields, "part_seconds", job.parts)
    job.delta, job.prices = output(fields, "delta", rows), output(fields, "prices", rows)
    job.margins, job.shares = output(fields, "margins", rows), output(fields, "shares", rows)
    job.foc, job.residuals = output(fields, "foc", rows), output(fields, "residuals", markets)
    job.delta_derivatives = output(fields, "delta_derivatives", derivatives)
    job.price_derivatives = output(fields, "price_derivatives", derivatives)
    job.margin_derivatives = output(fields, "margin_derivatives", derivatives)
    job.share_derivatives = output(fields, "share_derivatives", derivatives)
    job.part_sums = output(fields, "part_sums", cells * (job.directions + 1) * job.parts)
    job.probabilities = output(fields, "probabilities", -1)
    job.probability_offsets = integers(fields, "probability_offsets", cells)
    job.share_matrices = output(fields, "share_matrices", -1)
    job.foc_matrices = output(fields, "foc_matrices", -1)
    job.matrix_offsets = integers(fields, "matrix_offsets", cells)
    job.agent_offsets = integers(fields, "agent_offsets", cells)
    job.inclusive_values, job.agent_slopes = output(fields, "inclusive_values", -1), output(fields, "agent_slopes", -1)
    job.outside_probabilities = output(fields, "outside_probabilities", -1)
    job.outcomes = <int64_t*>address(fields["counters"], "counters", 3 * markets, True, True)
    job.passes, job.price_iterations = job.outcomes + markets, job.outcomes + 2 * markets
    return 0


def run(str task, dict fields, int isa, int threads, bint within):
    """Run a task on the markets in fields["order"], sharing out either the markets or, `within` them, the agents."""
    # Every field is read by subscript, so with the right count a wrong name shows as a KeyError, at no cost per call.
    if len(fields) != len(FIELDS):
        check_names(fields)
    try:
        for name in REQUIRED:
            if fields[name] is None:
                raise TypeError(f"The kernels' field {name!r} cannot be None.")
        bind_and_run(task, fields, isa, threads, within)
    except KeyError:
        check_names(fields)
        raise


cdef bind_and_run(str task, dict fields, int isa, int threads, bint within):
    cdef Job job
    cdef fb_task function = (
        solve_market if task == "solve" else describe_market if task == "describe" else equilibrate_market
    )
    cdef int64_t count = len(fields["order"])
    cdef int64_t failed = count
    cdef int outcome
    memset(&job, 0, sizeof(Job))
    job.count, job.failed = count, &failed
    job.primitives, job.order = fb_available(isa), integers(fields, "order", count)
    job.rows, job.cells, job.agents = len(fields["slots"]), len(fields["groups"]), len(fields["weights"])
    job.columns, job.terms, job.directions = len(fields["kinds"]), len(fields["term_values"]), fields["directions"]
    cdef size_t pointers = 4 * job.columns + 3 * job.directions + 1
    cdef const double** room = <const double**>PyMem_Malloc(pointers * sizeof(double*))
    if room == NULL:
        raise MemoryError
    try:
        bind_structure(&job, fields, room)
        bind_request(&job, fields)
        with nogil:
            outcome = fb_run(function, &job, count, threads, within, interrupted)
        raise_pending()
    finally:
        PyMem_Free(room)
    if outcome == FB_OUT_OF_MEMORY:
        raise MemoryError("A market needs more memory than there is: about 8 bytes for each product × agent × group.")


cdef const fb_primitives* primitives_of(int isa) noexcept nogil:
    return fb_available(isa)


cdef int run_alone(fb_task task, void* context) noexcept nogil:
    """Run a task once on the calling thread, which need not be known to Python."""
    return fb_run(task, context, 1, 1, False, NULL)


cdef int run_shared(fb_task task, void* context, int64_t count, int threads) except -1:
    """Run a task `count` times, shared out among threads."""
    cdef int outcome
    with nogil:
        outcome = fb_run(task, context, count, threads, False, interrupted)
    raise_pending()
    if outcome == FB_OUT_OF_MEMORY:
        raise MemoryError("A market needs more memory than there is.")
    return 0


def instruction_sets():
    """The names of the builds that this processor can run, fastest first."""
    return [fb_available(rank).name.decode() for rank in range(4) if fb_available(rank) != NULL]


def has_openmp():
    return bool(fb_has_openmp())


def openmp_threads():
    return fb_openmp_threads()


def openmp_processors():
    return fb_openmp_processors()


def cache_size(int64_t products, int64_t agents, int64_t nests):
    """The doubles that keep one cell's exponentials between calls."""
    return FB_LANE + fb_padded(products) + fb_padded(agents) * (fb_state_lanes(nests) + products)


def is_divisible(int64_t products, int64_t agents):
    """Whether a cell is large enough for threads to share its agents."""
    return fb_blocks(products, fb_padded(agents) // FB_LANE) > 1
