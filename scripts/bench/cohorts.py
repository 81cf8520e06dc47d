"""Simulated genotypes with population structure and missing calls, and a trait of them."""

from itertools import pairwise
from pathlib import Path

import numpy as np

POPULATIONS, MISSING, HERITABILITY = 12, 0.01, 0.5
FIXATIONS = np.geomspace(0.002, 0.02, POPULATIONS)  # each population's distance from their root
CAUSAL_EVERY, STRIP, LEVELS = 10, 20, 2**16


def _calls(random: np.random.Generator, ends: np.ndarray, n: int) -> np.ndarray:
    """A strip of variants by the model of Balding and Nichols, with 3 for a missing call."""
    root, weights = random.uniform(0.05, 0.5, (STRIP, 1)), (1 - FIXATIONS) / FIXATIONS
    p = random.beta(root * weights, (1 - root) * weights)
    gap = round(MISSING * LEVELS)
    limits = gap + (LEVELS - gap - 1) * np.array([(1 - p) ** 2, 1 - p**2])
    draws = random.bit_generator.random_raw(STRIP * n // 4).view(np.uint16).reshape(STRIP, n)
    calls = 3 * (draws < gap).view(np.uint8)
    for population, (first, stop) in enumerate(pairwise(ends)):
        for limit in limits[:, :, population, None].astype(np.uint16):
            calls[:, first:stop] += draws[:, first:stop] > limit
    return calls


def write_cohort(name: str, n: int, m: int) -> float:
    """NAME.bed, .bim and .fam, which has the trait. n and m are multiples of 4 and of 20.

    It gives the share of the variance that the effects as drawn explain. In a large cohort, that
    differs from its expectation by more than an estimate's standard error."""
    random, ends = np.random.default_rng(n + m), np.linspace(0, n, POPULATIONS + 1).astype(int)
    trait = (noise := (1 - HERITABILITY) ** 0.5 * random.normal(size=n)).copy()
    with open(f"{name}.bed", "wb") as file:
        file.write(b"\x6c\x1b\x01")
        for _ in range(m // STRIP):
            calls = _calls(random, ends, n)
            for causal in calls[::CAUSAL_EVERY]:
                p = (counts := np.bincount(causal, minlength=4)[:3]) @ [0, 0.5, 1] / counts.sum()
                effect = (
                    random.normal() * (HERITABILITY * CAUSAL_EVERY / m / (2 * p * (1 - p))) ** 0.5
                )
                trait += np.append(effect * (np.arange(3) - 2 * p), 0)[causal]
            codes = calls.view(np.uint32)  # 0, 1, 2 and 3 are written as 3, 2, 0 and 1
            codes = (codes ^ codes >> 1 & 0x01010101) ^ 0x03030303
            ((codes * 0x01041040) >> 24).astype(np.uint8).tofile(file)
    variants = (f"{1 + 22 * j // m}\tv{j}\t0\t{1000 * j + 1}\tA\tG\n" for j in range(m))
    Path(f"{name}.bim").write_text("".join(variants))
    Path(f"{name}.fam").write_text(
        "".join(f"{i} {i} 0 0 1 {y:.8f}\n" for i, y in enumerate(trait, 1))
    )
    genetic = np.var(trait - noise)
    return float(genetic / (genetic + noise.var()))
