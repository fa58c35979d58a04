"""Special cases that are there for speed, and can be switched off. No result depends on one.

`bench/tuning.py` times those for a CPU with and without. One that gains under 5% is not kept.
"""

CPU_PATHS = True  # without them a CPU rehearses what an accelerator would do

# An accelerator
FULL_CARD = 2**22  # so many rows × replicates keep it busy
LINES_AT_ONCE = 2**17  # and so many lines of the likelihood
MANY_SEARCHES = 200  # fewer do not repay compiling the program that takes them side by side
FEW_ON_A_CARD = 8  # what `FEW` is there
SCAN_BLOCK = 4  # a running sum takes so many steps in one kernel
# Timing several kernels for each step of a program makes compiling it far slower.
UNTUNED = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
FLOAT32_ROWS = 2**14  # up to so many, a compressed Jacobian is good enough to steer in float32

# Sums
FEW = 4  # up to so many columns, plain loops and fused sums beat a matrix routine
OWN_LOGARITHMS = True  # XLA's float64 ones call a library, which stops a loop being vectorised
TILED_CELLS = range(2**14, 2**19)  # rows × event times at which r > 0 skips rows not at risk
# Up to this r, a sum of log(1 + r·exp(s)) over rows of equal weight is taken as the logarithm of
# one product, and the Jacobian is found in float32. A larger r would let that product overflow.
POOLED_R = 3
RUNNING_CELLS = 2**14  # beyond so many, a PH batch is quicker by running sums than by a matrix
RUNNING_WIDTH = 16  # XLA compiles those sums' loops whole for up to so many draws

# Batches
BRIEF_WORK = 1.2e7  # a call with less is slowed by its fixed cost, so takes several groups of draws
EXTENDED_SOLUTIONS = 4  # a draw's solutions at so many zetas give the next one's start
SCARCE_CORES = 2  # with so few, BLAS is held to one thread: its idle ones spin on XLA's cores

# Compiling. One program serves every lone fit with at most so many rows, terms and strata.
COMMON_ROWS = 1024
COMMON_TERMS = 8
COMMON_STRATA = 32
PAUSE_COLLECTION = True  # tracing makes millions of objects, and few are garbage before it ends
OLD_EMITTERS = {"xla_cpu_use_fusion_emitters": False}  # they compile sooner, for brief programs
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}  # unless told, XLA leaves AVX-512 unused
