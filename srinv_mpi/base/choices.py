"""The values that named options take."""

from types import MappingProxyType

AUTO, DCT, UNIFORM, PIVOTED = "auto", "dct", "uniform", "pivoted"
DIRECT, FAST = "direct", "fast"
PRODUCTS = (AUTO, DIRECT, FAST)
DENSE, SPARSE, STATESPACE = FACTORISATIONS = ("dense", "sparse", "statespace")
ITERATIVE = "iterative"
METHODS = (AUTO, *FACTORISATIONS, ITERATIVE)
FLOAT64, MIXED = "float64", "mixed"
PRECISIONS = (AUTO, FLOAT64, MIXED)
PILOT = "pilot"  # in place of a rank
TRIGONOMETRIC_SKETCHES = (DCT, "hartley", "fourier")
DENSE_SKETCHES = ("gaussian", "rademacher", "sphere")
PROJECTIONS = (*TRIGONOMETRIC_SKETCHES, "hadamard", *DENSE_SKETCHES, "sparse", UNIFORM)
SKETCHES = (AUTO, *PROJECTIONS, PIVOTED)
COLUMN_SKETCHES = (UNIFORM, PIVOTED)  # they read `rank` columns of K, and not all of it
TREES = ("butterfly", "binary", "flat")
NORMS = ("trace", "frobenius", "spectral")
TRENDS = ("constant", "linear", "none")
LIKELIHOOD, LOO, REML = OBJECTIVES = ("likelihood", "loo", "reml")
GAUSSIAN, BERNOULLI, BINOMIAL, POISSON, NEGATIVE_BINOMIAL, GAMMA, STUDENT_T = FAMILIES = (
    *("gaussian", "bernoulli", "binomial", "poisson", "negative-binomial", "gamma", "student-t"),
)
CONSTANT, VARYING = NOISE_MODELS = ("constant", "varying")
NO_TRANSFORM, LOG = TRANSFORMS = ("none", "log")
SCALING_MODES = ("strong", "weak")
SKETCH = "sketch"
WAYS = (SKETCH, DIRECT, FAST, DENSE)  # whose scaling can be measured
EXAMPLES = ("galaxies", "temperatures", "co2", "mice", "trees")
TASKS = (
    *("factor", "solve", "logdet", "loglik", "invert", "sample", "spectrum"),
    *("fit", "predict", "mcmc", "reml"),
)

_OF_METHODS = {"sketch": SKETCHES, "tree": TREES, "norm": NORMS, "mode": SCALING_MODES}
_OF_METHODS |= {"product": PRODUCTS, "method": METHODS, "precision": PRECISIONS, "way": WAYS}
_OF_MODELS: dict[str, tuple[str, ...]] = {"trend": TRENDS, "objective": OBJECTIVES}
_OF_MODELS |= {"family": FAMILIES, "noise_model": NOISE_MODELS, "transform": TRANSFORMS}
CHOICES = MappingProxyType({**_OF_METHODS, **_OF_MODELS, "task": TASKS, "example": EXAMPLES})
