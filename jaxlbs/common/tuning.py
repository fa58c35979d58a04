"""Every special case that is there for speed, with its reason. No result depends on one.

`bench/tuning.py` times those for a CPU with and without. One that gains under 5% is not kept.
"""

CPU_PATHS = True  # without them a CPU rehearses what an accelerator would do

# An accelerator
FULL_CARD = 2**22  # so many rows × replicates keep it busy
LINES_AT_ONCE = 2**16  # and so many lines of the likelihood
FLOAT32_ROWS = 2**14  # up to so many, a compressed Jacobian is good enough to steer in float32

# Sums
FEW = 4  # up to so many columns, plain loops and fused sums beat a matrix routine
OWN_LOGARITHMS = True  # XLA's float64 ones call a library, which stops a loop being vectorised
TILED_CELLS = range(2**14, 2**19)  # rows × event times at which r > 0 skips rows not at risk
POOLED_R = 3  # up to this r, equally weighted rows of a tile share a logarithm, and float32 steers
RUNNING_CELLS = 2**14  # beyond so many, a PH batch is quicker by running sums than by a matrix
RUNNING_WIDTH = 16  # XLA compiles those sums' loops whole for up to so many draws

# Batches
BRIEF_WORK = 1.2e7  # a call with less is slowed by its fixed cost, so takes several groups of draws
EXTENDED_SOLUTIONS = 4  # a draw's solutions at so many zetas give the next one's start
CACHED_VALUES = 2**14  # rows × outputs beyond which influences are found one at a time, in cache

# BLAS, whose idle threads spin on XLA's cores, is held to one
SMALL_TABLES = 2**19  # while H's influences are summed, up to so many rows × times

# Compiling
# One program serves all smaller lone fits
COMMON_ROWS = 1024
COMMON_TERMS = 8
COMMON_STRATA = 32
OLD_EMITTERS = {"xla_cpu_use_fusion_emitters": False}  # they compile sooner, for brief programs
FUSED_SUMS = {  # a sum is one loop with its terms, not stages of partial sums or a library's call
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}  # unless told, XLA leaves AVX-512 unused
